"""A map's warps, from the density along lines through its centre.

If a mode's whitened coordinates are independent, such a slice is that coordinate's exact law, and
it has no noise: heavy tails need no draws to reach them.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from raptor_jax.approximation import warps
from raptor_jax.approximation.conditional import Conditional
from raptor_jax.approximation.maps import Maps
from raptor_jax.base.backend import Array
from raptor_jax.fit import settings
from raptor_jax.fit.maps.shaping import misfits_of
from raptor_jax.fit.maps.work import Sample, Work
from raptor_jax.space.periodic import Window

_NUMBERS = 2**22  # in the points of one request
_SUBDIVISIONS = 8


def offsets(reach: float) -> Float[Array, " point"]:
    """In deviations: close together at the centre, and ever sparser out to `reach`."""
    count = round(np.arcsinh(reach) / settings.SLICE_SPACING)
    return np.sinh(settings.SLICE_SPACING * np.arange(-count, count + 1))


def slices(
    work: Work,
    origin: Float[Array, " d"],
    lines: Float[Array, "d line"],
    grids: Array,
    conditional: Conditional | None = None,
) -> Float[Array, "line point"]:
    """log p at each line's `grids`, which are in units of its direction, within any funnel."""
    heights, width = [], max(_NUMBERS // (grids.shape[1] * len(origin)), 1)
    for rows in (slice(start, start + width) for start in range(0, len(grids), width)):
        points = origin[:, None, None] + lines[:, rows, None] * grids[None, rows]
        points, volumes = points.reshape(len(origin), -1), 0
        if conditional is not None:
            points, volumes = conditional.push(points)
        heights.append((work.values(points) + volumes).reshape(grids[rows].shape))
    return np.nan_to_num(np.concatenate(heights), nan=-np.inf, neginf=-np.inf)


def window_about(work: Work, points: Float[Array, "d mode"]) -> Window:
    """With each seam where slices through these points of the modes are lowest."""
    periods, middles = np.asarray(work.problem.periods), np.zeros(len(points))
    turns = np.arange(work.problem.population) / work.problem.population
    for axis in np.flatnonzero(periods):
        moved = points[:, :, None].repeat(len(turns), 2)
        moved[axis] = periods[axis] * turns
        heights = work.paid(work.problem.values(moved.reshape(len(points), -1)))
        heights = heights.reshape(moved.shape[1:])
        heights = np.nan_to_num(heights - heights.max(1, keepdims=True), nan=-np.inf).max(0)
        middles[axis] = periods[axis] * (turns[heights.argmin()] - 0.5)
    return Window(middles, periods)


def integrated(grids: Array, heights: Array) -> tuple[Array, Array]:
    """Finer grids, and the distribution functions there, with log p straight between the points."""
    heights = np.maximum(heights - heights.max(1, keepdims=True), -settings.SLICE_DEPTH)
    shares = np.arange(_SUBDIVISIONS) / _SUBDIVISIONS
    grids, heights = (
        (x[:, :-1, None] + np.diff(x)[..., None] * shares).reshape(len(x), -1)
        for x in (grids, np.nan_to_num(heights))
    )
    masses = np.diff(grids) * np.exp((heights[:, 1:] + heights[:, :-1]) / 2)
    totals = np.pad(masses.cumsum(1), [(0, 0), (1, 0)])
    return grids, totals / totals[:, -1:]


def tabulated(grids: Array, heights: Array, num_pieces: int) -> Float[Array, "line knot"]:
    levels = special.ndtr(warps.knots(num_pieces))
    return np.stack(
        [np.interp(levels, y, x) for x, y in zip(*integrated(grids, heights), strict=True)]
    )


def tables_of(maps: Maps, num_pieces: int) -> Float[Array, "K d knot"]:
    """The maps' own, or else tables that change nothing."""
    if maps.quantiles is not None:
        return maps.quantiles
    return np.tile(warps.knots(num_pieces), (*maps.centres.shape, 1))


def with_warps(work: Work, maps: Maps, sample: Sample) -> Maps:
    """Each coordinate takes its slice, if that lowers the Fisher divergence in the sample.

    A slice misleads where others depend on the coordinate, as they do on a hierarchy's scale.
    """
    dimension, old = len(sample.points), tables_of(maps, settings.PIECES)
    inside = sample.at(np.isfinite(sample.values))

    def misfits(tables: Array) -> Float[Array, " d"]:
        return (misfits_of(maps._replace(quantiles=tables), inside)[1] ** 2).mean(1)

    axes = np.arange(dimension)
    if maps.wells is not None:
        axes = np.setdiff1d(axes, maps.wells.axes)
    before = np.zeros(dimension) if sample.gradients is None else misfits(old)
    axes, most, new = axes[np.argsort(-before[axes])], work.problem.sizes.most_slices, old.copy()
    middles = old[0, :, old.shape[2] // 2, None]
    linear = maps._replace(conditional=None, quantiles=None).chart()
    origin = linear.push(middles)[0]
    for part in filter(len, np.split(axes, [most])):
        lines = linear.push(middles + np.eye(dimension)[:, part])[0] - origin
        grids = np.tile(offsets(settings.SLICE_REACH), (len(part), 1))
        heights = slices(work, origin[:, 0], lines, grids, maps.conditional)
        new[0, part] = tabulated(middles[part] + grids, heights, old.shape[2] - 1)
        if sample.gradients is not None:
            gains = before - misfits(new)
            new = np.where((gains > 0)[:, None], new, old)
            # The worst axes go first, and show whether all the others are worth their calls.
            if not np.median(gains[part]) * (len(axes) - most) > settings.NEEDS_FLOWS:
                break
    return maps._replace(quantiles=new) if len(axes) else maps
