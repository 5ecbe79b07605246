"""Checks that the density falls off in every direction, and before the precision runs out."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from raptor_jax.base.backend import Array, divide, finite_or_lowest
from raptor_jax.method.density import Density, Points
from raptor_jax.method.loops import in_turn

FAR, FAR_DROP = 20.0, 2.0  # at so many ranges of the draws, even 1 / x has fallen by 3
ALONG_RIDGE = 0.3  # coordinates with a smaller part in a flat direction are not named
FARTHEST_LIMIT = 35.0  # of precision, on the unconstrained scale: any farther is next to zero
LIMIT_STEP = 2.0  # inwards from it, over which the density's rise is measured
_POWER_STEPS = 32  # a flat ridge soon holds most of the draws' variance, so these are plenty
_AXES = 16  # at once


def check_tails(
    density: Density, points: Points
) -> tuple[Bool[Array, " d"], Bool[Array, " d"], int]:
    """Along which coordinates it is flat, at which it is cut off, and the calls made.

    It is probed far along each axis, and along the direction in which the draws are most
    correlated. It is cut off if it is high where the precision ends, or rising fast.
    """
    (d, n), limits, space = points.x.shape, density.hints.limits, density.space
    typical = jnp.argsort(points.value)[n // 2]
    centre, floor = points.x[:, typical], points.value[typical] - FAR_DROP
    offsets = points.x - points.x.mean(1, keepdims=True)
    ranges = abs(offsets).max(1)
    scaled = divide(offsets, ranges[:, None])

    def turned(_: Array, ridge: Array) -> Array:
        ridge = scaled @ (ridge @ scaled)
        return divide(ridge, abs(ridge).max())

    ridge = lax.fori_loop(0, _POWER_STEPS, turned, scaled[:, 0])
    is_tried = abs(limits) < FARTHEST_LIMIT
    inner = limits + LIMIT_STEP * np.array([[1], [-1]], density.dtype)
    ends = jnp.where(is_tried[None], jnp.stack([limits, inner]) - centre[None, None], 0)
    steps = jnp.vstack([FAR * ranges, -FAR * ranges, ends.reshape(4, d)])

    def along(axes: Array) -> Array:
        directions = jnp.where(axes[None] < d, np.arange(d)[:, None] == axes[None], ridge[:, None])
        moved = centre[:, None, None] + steps.T[:, :, None] * directions[:, None]
        return finite_or_lowest(density.values(moved.reshape(d, -1))[0]).reshape(6, -1).T

    width = min(d + 1, _AXES)
    pieces = np.arange(-(-(d + 1) // width) * width, dtype=np.int32).reshape(-1, width)
    far, outer, within = in_turn(along, pieces).reshape(-1, 6).T.reshape(3, 2, -1)
    is_high = (far > floor).any(0)
    is_flat = is_high[:d] | (is_high[d] & (abs(ridge) > ALONG_RIDGE))
    # With a lone bound, a flat density drives the chains to the largest float instead.
    is_flat |= abs(space.constrain(centre[:, None])[0][:, 0]) > 1e30
    reach = outer + jnp.where(within > -np.inf, jnp.maximum(outer - within, 0), 0)
    is_cut = (is_tried & (reach[:, :d] > floor)).any(0)
    return is_flat & ~space.is_finite & (ranges > 0), is_cut, 6 * pieces.size
