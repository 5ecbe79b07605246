"""Priors on whole numbers. They get floats that are whole already."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from raptor_jax.base.backend import Array

_NEAR, _FAR_KNOTS = 2**12, 2**12  # beyond the first, knots are 0.3 % apart
_FAN = np.unique(np.r_[:_NEAR, np.geomspace(_NEAR, np.iinfo(np.int32).max, _FAR_KNOTS).round()])
_END_STEP = 8  # knots from an end are so many times sparser, which keeps log(1 / k) within 1e-4
_NOTHING = -1e30  # stands for minus infinity, which cannot be interpolated
_LONG, _GENTLE = 2**20, 5  # a long tail's log mass changes by less than this from there to twice it


class CountTable(NamedTuple):
    """A log mass function, exact near its centre and its ends, and linear between far knots."""

    knots: Float[Array, "... knot"]
    heights: Float[Array, "... knot"]

    @classmethod
    def of(cls, logpmf: Callable, centre: Array, lower: Array, upper: Array) -> "CountTable":
        fan, inward = _FAN, np.r_[-1 : _NEAR // _END_STEP, _FAN[_NEAR // _END_STEP :: _END_STEP]]
        fan, inward = (x.reshape(-1, *[1] * np.ndim(centre)) for x in (fan, inward))
        low, high = (np.where(np.isfinite(end), end, centre) for end in (lower, upper))
        knots = np.concatenate([low + inward, centre - fan, centre + fan, high - inward])
        knots = np.sort(knots.clip(lower - 1, upper + 1), 0)
        knots = knots[np.diff(knots, axis=0, prepend=np.nan).reshape(len(knots), -1).any(1)]
        heights = logpmf(knots)
        heights = np.where(heights > _NOTHING, heights, _NOTHING)
        return cls(np.moveaxis(knots, 0, -1), np.moveaxis(heights, 0, -1))

    def apply(self, x: Array) -> tuple[Array, Array]:
        knots, heights = (jnp.asarray(part, x.dtype).reshape(x.size, -1) for part in self)
        return x, jax.vmap(_between_knots)(x.ravel(), knots, heights).sum()


def _between_knots(x: Array, knots: Float[Array, " knot"], heights: Float[Array, " knot"]) -> Array:
    """Knots may repeat, but the two about a point within them differ."""
    after = jnp.clip(jnp.searchsorted(knots, x, "right"), 1, len(knots) - 1)
    share = (x - knots[after - 1]) / (knots[after] - knots[after - 1])
    value = heights[after - 1] + share * (heights[after] - heights[after - 1])
    return jnp.where((share >= 0) & (share <= 1) & (value > _NOTHING * 1e-15), value, -jnp.inf)


def has_long_tail(logpmf: Callable, lower: Array, upper: Array) -> Bool[Array, " ..."]:
    """SciPy's quantiles may then sum the masses one by one, until memory runs out."""
    start = np.where(np.isfinite(lower), lower, 0)
    with np.errstate(all="ignore"):
        is_gentle = abs(logpmf(start + _LONG) - logpmf(start + 2 * _LONG)) < _GENTLE
    return is_gentle & np.isfinite(lower) & (upper == np.inf)


def rough_quantiles(logpmf: Callable, lower: Array, levels: Sequence[float]) -> Array:
    """Of a mass function that is smooth far from its `lower` end, up to the largest int32."""
    shape = -1, *[1] * np.ndim(lower)
    masses = np.exp(logpmf(lower + _FAN.reshape(shape))) * np.gradient(_FAN).reshape(shape)
    totals = masses.cumsum(0)
    return lower + _FAN[np.stack([(totals < level * totals[-1]).sum(0) for level in levels])]


class Counted(NamedTuple):
    """One of NumPyro's."""

    distribution: Any

    def apply(self, x: Array) -> tuple[Array, Array]:
        return x, self.distribution.log_prob(x.astype(np.int32)).sum()


def ends_of(support: Any) -> tuple[Array, Array] | None:
    """Of a discrete support of NumPyro's; `None` if it ties the entries together."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support.event_dim:
        return None
    if "Boolean" in type(support).__name__:
        return 0, 1
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
