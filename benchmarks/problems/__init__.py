"""Multimodal and awkward densities, each built as a `Case` with its answers."""
