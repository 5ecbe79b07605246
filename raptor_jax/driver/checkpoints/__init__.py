"""Checkpoints. docs/long-runs.md describes the format."""
