"""Checks that the density falls off in every direction, and before the precision runs out."""

import numpy as np
from jaxtyping import Bool

from raptor_jax.base.backend import Array, divide
from raptor_jax.base.linalg import eigh
from raptor_jax.fit.problem import Problem
from raptor_jax.method.tails import ALONG_RIDGE, FAR, FAR_DROP, FARTHEST_LIMIT, LIMIT_STEP


def flat_directions(
    problem: Problem, points: Array, heights: Array
) -> tuple[Bool[Array, " d"], int]:
    """The coordinates in which the density stays high far beyond the draws, and the calls made.

    It is probed along each axis, and along the direction in which the draws are most correlated.
    """
    xp, d = problem.xp, problem.dimension
    typical = xp.argsort(heights)[len(heights) // 2]
    centre, level = points[:, typical, None], heights[typical]
    offsets = points - points.mean(1, keepdims=True)
    ranges = abs(offsets).max(1)
    scaled = divide(offsets, ranges[:, None])
    ridge = eigh(xp.nan_to_num(scaled @ scaled.T))[1][:, -1:]
    ridge = ridge / abs(ridge).max()
    directions = xp.concatenate([xp.eye(d, dtype=problem.dtype), ridge], 1)
    steps = FAR * ranges[:, None] * directions
    values, cost = problem.values(centre + xp.concatenate([steps, -steps], 1))
    is_high = (values > level - FAR_DROP).reshape(2, -1).any(0)

    is_open = ~problem.space.is_finite
    is_along_ridge = abs(ridge[:, 0]) > ALONG_RIDGE
    is_flat = is_high[:d] | (is_high[d] & is_along_ridge)
    # With a lone bound, a flat density drives the chains to the largest float instead.
    is_huge = abs(problem.space.constrain(centre)[0][:, 0]) > 1e30
    return is_open & (is_flat | is_huge) & (ranges > 0), cost


def cut_off(problem: Problem, points: Array, heights: Array) -> tuple[Bool[Array, " d"], int]:
    """The coordinates in which mass may lie where the precision has run out, and the calls made.

    There the density is still high, or rises so fast that it soon would be. Next to zero, floats
    do not run out, and the density is not tried at such absurd values.
    """
    xp, d, limits = problem.xp, problem.dimension, problem.hints.limits
    is_tried = (abs(limits) < FARTHEST_LIMIT).reshape(-1)
    if not is_tried.any():
        return np.zeros(d, bool), 0
    typical, inwards = xp.argsort(heights)[len(heights) // 2], np.array([[1], [-1]], problem.dtype)
    ends = xp.stack([limits, limits + LIMIT_STEP * inwards]).reshape(-1)
    is_moved = np.tile(np.eye(d, dtype=bool), 4) & xp.tile(is_tried, 2)[None]
    values, cost = problem.values(xp.where(is_moved, ends[None], points[:, typical, None]))
    outer, inner = values.reshape(2, -1)
    reach = outer + xp.where(inner > -np.inf, xp.maximum(outer - inner, 0), 0)
    is_high = is_tried & (reach > heights[typical] - FAR_DROP)
    return is_high.reshape(2, -1).any(0), cost
