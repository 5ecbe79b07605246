"""Any density of one variable as a table, which JAX can evaluate, differentiate and batch.

A bound is first moved to infinity by a logarithm. The knots are then even in the inverse sinh of
that coordinate, so they are close in the bulk and reach 1e19 scales into each tail.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from raptor_jax.base.backend import Array, namespace

_KNOTS_PER_UNIT, _UNITS = 128, 45  # cubics are then within 1e-8 of a smooth log density
_NOTHING = -1e30  # stands for minus infinity, which cannot be interpolated


class QuantileTable(NamedTuple):
    """For independent variables of any shape."""

    lower: Array
    upper: Array
    centre: Array
    scale: Array
    heights: Float[Array, "knot ..."]

    def logdensity(self, x: Array) -> Array:
        """Of each variable."""
        place = _KNOTS_PER_UNIT * jnp.arcsinh((_opened(x, *self[:2]) - self.centre) / self.scale)
        last = _KNOTS_PER_UNIT * _UNITS
        knot = jnp.clip(jnp.floor(place), 1 - last, last - 2)
        steps = np.arange(-1, 3).reshape(-1, *[1] * x.ndim)
        near = jnp.take_along_axis(self.heights, knot.astype(np.int32)[None] + last + steps, 0)
        (a, b, c, d), t = near.astype(x.dtype), place - knot
        bends = (2 - t) * (a - b + (c - b)) + (1 + t) * (b - c + (d - c))
        # Beside a step or a steep fall a cubic would overshoot.
        value = jnp.clip(
            b + t * (c - b - (1 - t) * bends / 6), jnp.minimum(b, c), jnp.maximum(b, c)
        )
        return jnp.where((abs(place) < last - 2) & (value > _NOTHING / 2), value, -jnp.inf)


def tabulate(
    logpdf: Callable[[Array], Array], lower: Array, upper: Array, quantiles: Float[Array, "2 ..."]
) -> tuple[QuantileTable, Array]:
    """The table, given a low and a high quantile, and each variable's total mass."""
    ends = _opened(quantiles, lower, upper)
    centre, scale = ends.mean(0), (ends[1] - ends[0]) / 4
    places = np.linspace(-_UNITS, _UNITS, 2 * _UNITS * _KNOTS_PER_UNIT + 1)
    places = places.reshape(-1, *[1] * centre.ndim)
    free, has_lower, has_upper = centre + scale * np.sinh(places), lower > -np.inf, upper < np.inf
    inset = (upper - lower) * special.expit(-abs(free))
    boxed = np.where(free < 0, lower + inset, upper - inset)
    edged = np.where(has_lower, lower + np.exp(free), upper - np.exp(-free))
    x = np.where(has_lower & has_upper, boxed, np.where(has_lower | has_upper, edged, free))

    is_inside = (x > lower) & (x < upper)
    heights = np.where(is_inside, logpdf(np.where(is_inside, x, quantiles[0])), -np.inf)
    heights = np.where(np.isfinite(heights), np.maximum(heights, _NOTHING), _NOTHING)
    widths = np.nan_to_num(np.gradient(x, axis=0), posinf=0)
    return QuantileTable(lower, upper, centre, scale, heights), (np.exp(heights) * widths).sum(0)


def _opened(x: Array, lower: Array, upper: Array) -> Array:
    xp, has_lower, has_upper = namespace(x, lower), lower > -np.inf, upper < np.inf
    gaps = xp.where(has_lower, x - lower, 1), xp.where(has_upper, upper - x, 1)
    least = np.finfo(np.result_type(x)).tiny
    logs = xp.log(xp.maximum(gaps[0], least)) - xp.log(xp.maximum(gaps[1], least))
    return xp.where(has_lower | has_upper, logs, x)
