"""Draws in, numbers and warnings out. The public measures compare draws with exact answers."""

from raptor_jax.diagnostics.accuracy import (
    acceptance_rate,
    bias,
    cdf_distance,
    mean_error,
    squared_error,
    weight_error,
)

__all__ = ["acceptance_rate", "bias", "cdf_distance", "mean_error", "squared_error", "weight_error"]
