"""Paths between points, and how low the density falls along them."""

from typing import NamedTuple

from jaxtyping import Float

from raptor_jax.base.backend import Array, while_loop
from raptor_jax.space.periodic import wrap
from raptor_jax.warmup import settings
from raptor_jax.warmup.problem import Problem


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

    A straight line cuts every bend. So its lowest point climbs, at right angles to it, and the
    worse of the two new lines is treated likewise, until the height is as `wanted`. A true valley
    is crossed by one of the lines however they are bent.
    """
    xp, count = problem.xp, len(wanted)

    def bend(carry: tuple) -> tuple:
        (starts, ends, bottoms, _), heights, cost, number = carry
        normals = wrap(ends - starts, problem.periods) / scales**2
        knees, calls = problem.climbs(bottoms, scales, normals)
        stops = xp.concatenate([starts, knees.points, ends], 1)
        halves, more_calls = sound(problem, stops[:, :-count], stops[:, count:])
        worse = xp.arange(count) + count * (halves.depths[count:] < halves.depths[:count])
        lines = Lines(*(part[..., worse] for part in halves))
        return lines, xp.maximum(heights, lines.depths), cost + calls + more_calls, number + 1

    def is_low(carry: tuple) -> Array:
        return (carry[1] < wanted).any() & (carry[3] < settings.BENDS)

    lines, cost = sound(problem, starts, ends)
    start = lines, lines.depths, xp.asarray(cost, problem.dtype), xp.zeros((), "int32")
    return while_loop(is_low, bend, start)[1:3]
