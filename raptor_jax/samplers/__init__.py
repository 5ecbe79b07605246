"""Moves plus an adaptation rule make a `Sampler`; `run` scans one."""
