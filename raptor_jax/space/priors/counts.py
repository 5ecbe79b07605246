"""Priors on whole numbers. They get floats that are whole already."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array

_NEAR, _FAR_KNOTS = 2**12, 2**12  # beyond the first, knots are 0.3 % apart
_NOTHING = -1e30  # stands for minus infinity, which cannot be interpolated


class CountTable(NamedTuple):
    """A log mass function, exact near the `centre` and linear between knots far from it."""

    centre: Array
    offsets: Float[Array, " knot"]
    heights: Float[Array, "knot ..."]

    @classmethod
    def of(cls, logpmf: Callable, centre: Array, lower: Array, upper: Array) -> "CountTable":
        far = np.geomspace(_NEAR, np.iinfo(np.int32).max, _FAR_KNOTS).round()
        offsets = np.concatenate([-far, np.arange(-_NEAR, _NEAR), far])
        ends = np.unique(
            [np.ravel(np.broadcast_to(x - centre, np.shape(centre))) for x in (lower, upper)]
        )
        offsets = np.append(offsets, ends[np.isfinite(ends), None] + [-1, 0, 1])
        offsets = np.unique(offsets.clip(np.min(lower - centre) - 1, np.max(upper - centre) + 1))
        heights = logpmf(centre + offsets.reshape(-1, *[1] * np.ndim(centre)))
        return cls(centre, offsets, np.where(heights > _NOTHING, heights, _NOTHING))

    def apply(self, x: Array) -> tuple[Array, Array]:
        offset, offsets = (x - self.centre).astype(x.dtype), jnp.asarray(self.offsets, x.dtype)
        knot = jnp.clip(jnp.searchsorted(offsets, offset, "right"), 1, len(offsets) - 1)
        a, b = jnp.take_along_axis(self.heights, jnp.stack([knot - 1, knot]), 0).astype(x.dtype)
        share = (offset - offsets[knot - 1]) / (offsets[knot] - offsets[knot - 1])
        value = a + share * (b - a)
        is_inside = (share >= 0) & (share <= 1) & (value > _NOTHING * 1e-15)
        return x, jnp.where(is_inside, value, -jnp.inf).sum()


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
