"""Paths between points, and how low the density falls along them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, while_loop
from raptor_jax.fit import settings
from raptor_jax.fit.problem import Problem
from raptor_jax.space.periodic import wrap


class Lines(NamedTuple):
    """Straight lines, each with the lowest point on it."""

    starts: Float[Array, "d n"]
    ends: Float[Array, "d n"]
    bottoms: Float[Array, "d n"]
    depths: Float[Array, " n"]
    """log p at the bottoms."""


def sound(problem: Problem, starts: Array, ends: Array) -> tuple[Lines, int]:
    """Find the lowest point of each line, roughly and then closely; also returns the calls made."""
    xp, count = problem.xp, settings.PATH_POINTS
    span, rows = wrap(ends - starts, problem.periods), xp.arange(starts.shape[1])
    share, cost = xp.full_like(starts[0], 0.5), 0
    for reach in 0.5, 1 / count:
        offsets = xp.linspace(-reach, reach, count, dtype=span.dtype)
        grid = xp.clip(share[:, None] + offsets[None], 0, 1)
        points = starts[:, :, None] + span[:, :, None] * grid[None]
        values, calls = problem.values(points.reshape(len(points), -1))
        values, cost = values.reshape(-1, count), cost + calls
        share = grid[rows, values.argmin(1)]
    return Lines(starts, ends, starts + span * share[None], values.min(1)), cost


def pass_heights(
    problem: Problem, starts: Array, ends: Array, scales: Array, wanted: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Array]:
    """How high a path from each start to its end can stay, and the calls made.

    A straight line cuts every bend. So the path's lowest point climbs, at right angles to its line,
    and parts that line in two. This goes on until the path is as high as `wanted`, or until such a
    climb ends too low, which shows a true valley.
    """
    xp, count = problem.xp, len(wanted)
    rows, places = xp.arange(count), xp.arange(settings.BENDS + 1)[None]

    def bend(carry: tuple) -> tuple:
        path, heights, is_parted, cost, number = carry
        worst = path.depths.argmin(1)
        starts, ends, bottoms, _ = (part[..., rows, worst] for part in path)
        normals = wrap(ends - starts, problem.periods) / scales**2
        knees, calls = problem.climbs(bottoms, scales, normals)
        stops = xp.concatenate([starts, knees.points, ends], 1)
        halves, more_calls = sound(problem, stops[:, :-count], stops[:, count:])

        def with_halves(old: Array, new: Array) -> Array:
            is_first, is_second = (
                xp.broadcast_to(places == place, old.shape)
                for place in (worst[:, None], number + 1)
            )
            old = xp.where(is_first, new[..., :count, None], old)
            return xp.where(is_second, new[..., count:, None], old)

        path = Lines._make(map(with_halves, path, halves))
        heights = xp.maximum(heights, path.depths.min(1))
        is_parted |= knees.values < wanted
        return path, heights, is_parted, cost + calls + more_calls, number + 1

    def is_low(carry: tuple) -> Array:
        return ((carry[1] < wanted) & ~carry[2]).any() & (carry[4] < settings.BENDS)

    lines, cost = sound(problem, starts, ends)
    path = Lines._make(xp.repeat(part[..., None], places.size, -1) for part in lines)
    path = path._replace(depths=xp.where(places == 0, path.depths, np.inf))
    start = path, lines.depths, rows < 0, xp.asarray(cost, problem.dtype), xp.zeros((), "int32")
    _, heights, _, cost, _ = while_loop(is_low, bend, start)
    return heights, cost
