"""Choosing starts that are likely to lie in new basins.

In many dimensions nearly every start leads back to a known peak, and a climb spends a hundred
calls to learn that. One gradient nearly tells: in a known basin it points towards the peak. So many
clouds of points are screened, and climbs start from those whose gradients point most elsewhere.
"""

import numpy as np
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, divide, repeat
from raptor_jax.space.periodic import wrap
from raptor_jax.warmup.curvature import Peaks
from raptor_jax.warmup.peaks import NEGLIGIBLE, Survey, working_scales
from raptor_jax.warmup.problem import Problem, pack, resample

_CLOUD = 64  # points that share an anchor and a radius, and so can be compared
_MAX_COMPARED = 64  # peaks
# In fewer dimensions small basins are found anyway, and in more, extra clouds seldom find them.
_FEW_DIMENSIONS, _MANY_DIMENSIONS = 4, 16


def screened_starts(
    problem: Problem, key: Array, survey: Survey, centre: Array, units: Array, count: int
) -> tuple[Float[Array, "d count"], int]:
    """`count` starts and the calls made. `units` are the scales to use until a peak is firm."""
    xp, peaks = problem.xp, survey.peaks
    peaks = pack(peaks, peaks.log_masses >= peaks.log_masses[0] - NEGLIGIBLE, _MAX_COMPARED)
    num_clouds = _num_clouds(problem, 1 if problem.is_traced else int(survey.num_found))
    points = _clouds(problem, key, peaks, centre, num_clouds)

    scales = xp.broadcast_to(working_scales(peaks, units)[:, None], points.shape)
    values, gradients, calls = problem.slopes(points, scales)

    def align(index: Array, alignment: Array) -> Array:
        offsets = peaks.whitening[index] @ wrap(
            points - peaks.points[index][:, None], problem.periods
        )
        slopes = peaks.axes[index].T @ gradients
        slopes = divide(slopes, abs(slopes).max(0, keepdims=True))
        norms = xp.sqrt((offsets**2).sum(0) * (slopes**2).sum(0))
        cosines = xp.nan_to_num(divide(-(offsets * slopes).sum(0), norms), nan=1)
        return xp.maximum(alignment, xp.where(xp.isfinite(peaks.values[index]), cosines, -1))

    alignment = repeat(len(peaks.values), align, xp.full_like(values, -1))
    alignment = xp.where(xp.isfinite(values), alignment, 1).reshape(num_clouds, _CLOUD)

    # Odd points in their own cloud, whatever is usual for the known modes at that distance.
    ordered = xp.sort(alignment, 1)
    usual, spread = ordered[:, _CLOUD // 2, None], ordered[:, _CLOUD * 3 // 4, None]
    oddness = (usual - alignment) / (spread - usual + 0.01)
    order = xp.argsort(-oddness, 1)[:, : 2 * -(-count // num_clouds)]
    index = (order + _CLOUD * xp.arange(num_clouds)[:, None]).reshape(-1)
    return points[:, index[xp.argsort(-oddness.reshape(-1)[index])[:count]]], calls


def _num_clouds(problem: Problem, num_modes: int) -> int:
    """Where there are several modes in several dimensions, some basins are likely to be tiny."""
    d, effort = problem.dimension, problem.effort
    crowding = 2 if num_modes > 1 and _FEW_DIMENSIONS < d <= _MANY_DIMENSIONS else 1
    wanted = min(effort, effort**2, 4) * min(2 * d**2, 256, 8192 / d) * 3 / problem.gradient_cost
    # Beyond the peaks that are compared, a known basin looks as odd as a new one.
    most = 512 if num_modes <= _MAX_COMPARED else 16
    return min(2 ** round(np.log2(max(crowding * wanted, 1))), most)


def _clouds(problem: Problem, key: Array, peaks: Peaks, centre: Array, count: int) -> Array:
    """Clouds about a peak, about its mirror images, and where other peaks suggest one more."""
    xp, d = problem.xp, problem.dimension
    dice = streams.uniform(streams.fold(key, 0), (6, count), problem.dtype)
    known = resample(xp.isfinite(peaks.log_masses).astype(problem.dtype), 256)
    first, second, third = known[(dice[:3] * 256).astype(int)]
    peak, share = peaks.points[first].T, dice[3][None]
    origin = xp.where(problem.space.is_finite | (problem.space.direction != 0), centre, 0)
    anchors = xp.stack(
        [
            peak + 2.5 * share * (centre[:, None] - peak),
            peak,
            peak + 2.5 * share * (origin[:, None] - peak),
            peak + (1.5 * share - 0.25) * (peaks.points[second] - peaks.points[third]).T,
        ]
    )
    kind = (dice[4] * 4).astype(int)
    anchor = xp.take_along_axis(anchors, kind[None, None], 0)[0]

    # Mostly from 5 to 50 deviations away, where basins meet; a few go to 3,000.
    reach = xp.where(kind == 1, 0.4 + 0.6 * dice[5], dice[5])  # a peak's own basin is known
    radii = 5 * 10 ** (reach + 1.8 * dice[5] ** 12) / min(d, 30) ** 0.5
    deviations = xp.sqrt((peaks.axes**2).sum(2))[first].T * radii[None]
    uniforms = streams.uniform(streams.fold(key, 1), (d, count, _CLOUD), np.float32)
    uniforms = uniforms.astype(problem.dtype)
    offsets = (12**0.5 * deviations)[:, :, None] * (uniforms - 0.5)
    # On a bounded coordinate, a few units already reach the wall.
    is_bounded = problem.space.is_box | (problem.space.direction != 0)
    offsets = xp.where(is_bounded[:, None, None], offsets / (1 + abs(offsets) / 6), offsets)
    # Every fourth cloud ignores the peaks, and fills the middle of any box, or all of it.
    in_box = 2 * xp.arctanh((0.4 + 0.6 * dice[5])[None, :, None] * (2 * uniforms - 1))
    is_blind = problem.space.is_box[:, None, None] & (np.arange(count) % 4 == 3)[None, :, None]
    return xp.where(is_blind, in_box, anchor[:, :, None] + offsets).reshape(d, -1)
