"""Posteriors with symmetries or integers, and published evidences."""
