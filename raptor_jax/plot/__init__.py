"""Pictures of draws, mixtures and diagnostics.

Every function takes matplotlib axes, or makes them, and returns them. Matplotlib is optional, and
is imported when a function is first called.
"""

from raptor_jax.plot.chains import pairs, scatter, traces
from raptor_jax.plot.components import ellipses, regions
from raptor_jax.plot.summaries import cdf_distance, mode_weights

__all__ = ["cdf_distance", "ellipses", "mode_weights", "pairs", "regions", "scatter", "traces"]
