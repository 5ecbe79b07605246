"""Finding that the modes are all the combinations of a few wells along each of many axes.

No list of components could hold them, but one map can, with a warp that has those wells. The sign
is that climbs end all over, yet at only a few values of each coordinate. Some coordinates are
taken as pivots, and any that move with one are sheared along with it. A slice along each such axis
must then show the wells, with all else held still.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import signal, spatial, special

from raptor_jax.approximation import warps
from raptor_jax.approximation.maps import Maps
from raptor_jax.approximation.product import Wells
from raptor_jax.base import streams
from raptor_jax.base.backend import Array, normalize
from raptor_jax.fit import settings
from raptor_jax.fit.maps import slicing
from raptor_jax.fit.maps.shaping import upright
from raptor_jax.fit.maps.work import Work
from raptor_jax.fit.paths import sound
from raptor_jax.fit.search.starts import units
from raptor_jax.method.climbing import Ends
from raptor_jax.method.persistence import DIP, LEAST_MODE


class Lattice(NamedTuple):
    """The wells, and what the search needs to see through them."""

    wells: Wells
    top: Float[Array, " d"]
    """The highest peak. Its wells are the first."""
    scales: Float[Array, " d"]
    """Its conditional deviations."""
    floors: Float[Array, "axis well"]
    """Where the density peaks in each well. The last is repeated as padding."""
    widths: Float[Array, " axis"]
    """The deviations in the first wells."""

    @property
    def num_combinations(self) -> float:
        return float(np.prod((self.wells.weights > LEAST_MODE).sum(1), dtype=float))

    def holds(self, points: Float[Array, "d n"]) -> Bool[Array, " n"]:
        """Whether each point is in a known well of every axis."""
        along = self.wells.inverse[self.wells.axes] @ points
        gaps = abs(along[:, None] - self.floors[..., None]).min(1)
        return (gaps < settings.WELL_RADIUS * self.widths[:, None]).all(0)

    def folded(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """Those that it holds, moved to the first wells."""
        frame, inverse, axes = self.wells[:3]
        shifts = frame[:, axes] @ (inverse[axes] @ (self.top[:, None] - points))
        return points + shifts * self.holds(points)


def is_top(ends: Ends, scales: Float[Array, " d"]) -> Bool[Array, " n"]:
    """A climb can also stall on a slope."""
    is_level = ((scales[:, None] * ends.gradients) ** 2).sum(0) < settings.SLOPE_SETTLED
    return ends.is_converged & is_level & np.isfinite(ends.values)


def find_lattice(
    work: Work, key: Array, ends: Ends, climb_more: Callable[[Array, int], Ends]
) -> Lattice | None:
    """From the `ends` of wide climbs, unless a component for each mode would be cheap.

    Mostly many ends are the same, and there is no more to do.
    """
    problem, count = work.problem, len(ends.values)

    def tops_of(ends: Ends, scales: Array) -> Array:
        return ends.points[:, is_top(ends, scales)]

    guess = settings.FIRST_SCALE * units(problem)
    if problem.periods is not None:
        work.window = work.window or slicing.window_about(
            work, ends.points[:, [ends.values.argmax()]]
        )
        ends = ends._replace(points=work.window.unrolled(ends.points))
    if _count_distinct(tops_of(ends, 0 * guess) / guess[:, None]) < settings.MANY_TOPS:
        return None
    top = ends.points[:, ends.values.argmax()]
    # Climbs also end all along a ridge, but with no valleys between them.
    others = tops_of(ends, 0 * guess)[:, : settings.WELL_PATHS]
    paths = work.paid(sound(problem, others, np.broadcast_to(top[:, None], others.shape)))
    if np.mean(paths.depths < work.values(others) - DIP) < 0.5:
        return None

    scales = upright(work, key, top, guess).scales[0]
    if _count_distinct((tops := tops_of(ends, scales)) / scales[:, None]) < settings.MANY_TOPS:
        return None
    for number in itertools.count(1):
        axes, lines = _axes((tops - top[:, None]) / scales[:, None])
        if count >= settings.TOPS_PER_AXIS * len(axes):
            break
        more = climb_more(streams.fold(key, number), count)
        tops, count = np.hstack([tops, tops_of(more, scales)]), 2 * count
    if not len(axes):
        return None
    lattice = _survey(work, top, scales, axes, scales[:, None] * lines / scales[axes], tops[axes])
    price = lattice.num_combinations * problem.dimension**2 if lattice else 0
    return lattice if price > settings.LISTING_PRICE else None


def _count_distinct(points: Float[Array, "d n"]) -> int:
    """Those that differ by one or more, in some coordinate, from all before them."""
    is_same = spatial.distance.cdist(points.T, points.T, "chebyshev") < 1
    return int((~np.tril(is_same, -1).any(1)).sum())


def _clusters(values: Float[Array, " n"]) -> list[Array]:
    """Of values in deviations."""
    values = np.sort(values)
    return np.split(values, 1 + np.flatnonzero(np.diff(values) > settings.WELL_GAP))


def _is_split(values: Float[Array, " n"]) -> bool:
    clusters = _clusters(values)
    is_tight = all(np.ptp(cluster) < 2 * settings.WELL_RADIUS for cluster in clusters)
    return is_tight and 1 < len(clusters) <= settings.MOST_WELLS


def _axes(tops: Float[Array, "d n"]) -> tuple[Int[Array, " axis"], Float[Array, "d axis"]]:
    """Pivots that no earlier ones explain, and how far each coordinate moves with each."""
    tops = tops - tops.mean(1, keepdims=True)
    left, pivots = tops.copy(), []
    for index in np.argsort(-np.ptp(tops, axis=1), stable=True):
        if np.ptp(left[index]) > settings.WELL_GAP and _is_split(tops[index]):
            pivots.append(index)
            left -= np.outer(left @ left[index], left[index]) / (left[index] @ left[index])
    axes = np.sort(np.array(pivots, int))
    lines = np.linalg.lstsq(tops[axes].T, tops.T)[0].T
    return axes, np.where(abs(lines) * np.ptp(tops[axes], axis=1) > settings.LEAST_DRAG, lines, 0)


def _survey(
    work: Work, top: Array, scales: Array, axes: Array, lines: Array, tops: Float[Array, "axis n"]
) -> Lattice | None:
    """Slice along each line, well beyond where the climbs ended, and keep those that have wells."""
    low, high = tops.min(1, keepdims=True), tops.max(1, keepdims=True)
    grids = low + (high - low) * np.linspace(-1, 2, settings.WELL_POINTS)
    grids = np.sort(np.hstack([grids, tops[:, : settings.WELL_POINTS]]))
    heights = slicing.slices(work, top, lines, grids - top[axes, None])
    heights = np.maximum(heights - heights.max(1, keepdims=True), -2 * settings.SLICE_DEPTH)
    heights -= 1e-9 * np.arange(heights.shape[1])  # of two equal peaks, each would be prominent
    peaks = [signal.find_peaks(row, -settings.SLICE_DEPTH, prominence=DIP)[0] for row in heights]
    rows = [row for row, found in enumerate(peaks) if 1 < len(found) <= settings.MOST_WELLS]
    if not rows:
        return None

    shape = len(rows), max(len(peaks[row]) for row in rows)
    floors, borders, weights = np.zeros(shape), np.full(shape, np.inf), np.zeros(shape)
    fine, totals = slicing.integrated(grids, heights)
    for number, row in enumerate(rows):
        found = peaks[row]
        passes = [a + heights[row, a:b].argmin() for a, b in itertools.pairwise(found)]
        floors[number] = np.pad(grids[row, found], (0, shape[1] - len(found)), "edge")
        borders[number, : len(passes)] = grids[row, passes]
        weights[number] = np.diff(np.interp(borders[number], fine[row], totals[row]), prepend=0)

    axes, lines = axes[rows], lines[:, rows]
    frame, widths = _frame(work, top, scales, axes, lines)
    inverse = np.linalg.inv(frame)
    shifts = (inverse[axes] @ top - top[axes])[:, None]
    wells = Wells(frame, inverse, axes, borders[:, :-1] + shifts, weights)
    return Lattice(wells, top, scales, floors + shifts, widths)


def _frame(work: Work, top: Array, scales: Array, axes: Array, lines: Array) -> tuple[Array, Array]:
    """The lines, and for each other coordinate the way along the floors of the first wells.

    Also returns the deviations along the lines.
    """
    steps = settings.CLOSE_UP * scales[axes]
    probes = top[:, None] + np.hstack([lines * steps, -lines * steps])
    ahead, behind = np.split(work.slopes(probes, scales).gradients, 2, axis=1)
    pulls = (behind - ahead) / (2 * steps)
    curvatures = (lines * pulls).sum(0)
    curvatures = np.where(curvatures > 0, curvatures, scales[axes] ** -2)
    leans = pulls.T / curvatures[:, None]
    leans *= abs(leans) * scales * np.sqrt(curvatures)[:, None] > settings.LEAST_DRAG
    frame = np.eye(len(top)) - lines @ leans
    frame[:, axes] = lines
    return frame, curvatures**-0.5


def with_wells(work: Work, maps: Maps, lattice: Lattice) -> Maps:
    """An upright map in the first wells, spread over all the wells."""
    (frame, _, axes, _, _), (*_, floors, widths) = lattice.wells, lattice
    near = widths[:, None, None] * slicing.offsets(settings.WELL_REACH)
    grids = np.sort((floors[..., None] + near).reshape(len(axes), -1))
    top = maps.centres[0]
    heights = slicing.slices(work, frame @ top, frame[:, axes], grids - top[axes, None])

    centres, scales = maps.centres.copy(), maps.scales.copy()
    centres[0, axes], scales[0, axes] = floors.mean(1), np.hypot(np.ptp(floors, axis=1) / 2, widths)
    grids = (grids - centres[0, axes, None]) / scales[0, axes, None]
    tables = slicing.tables_of(maps, settings.well_pieces(len(top)))
    tables[0, axes] = slicing.tabulated(grids, heights, tables.shape[2] - 1)
    return maps._replace(centres=centres, scales=scales, quantiles=tables)


def shares_in(wells: Wells, points: Float[Array, "d n"]) -> Float[Array, "axis well"]:
    """The wells' shares of the points. One point more is shared out by their former weights."""
    counts = (wells.at(points)[:, None] == np.arange(wells.weights.shape[1])[:, None]).sum(2)
    return normalize((counts + wells.weights).T).T


def reweighted(maps: Maps, points: Float[Array, "d n"]) -> Maps:
    """Under coupling, a slice gives a well's weight only for the wells that the others are in."""
    if maps.wells is None or maps.quantiles is None:
        return maps
    tables, wells = maps.quantiles.copy(), maps.wells
    knots = warps.knots(tables.shape[2] - 1)
    for axis, borders, shares in zip(
        wells.axes, wells.borders, shares_in(wells, points), strict=True
    ):
        borders = (borders[np.isfinite(borders)] - maps.centres[0, axis]) / maps.scales[0, axis]
        old = special.ndtr(np.interp(borders, tables[0, axis], knots))
        levels = np.interp(special.ndtr(knots), [0, *shares.cumsum()[: len(old)], 1], [0, *old, 1])
        tables[0, axis] = np.interp(special.ndtri(levels), knots, tables[0, axis])
    return maps._replace(quantiles=tables)
