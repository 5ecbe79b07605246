"""Starts that the known peaks suggest: their images, and scans along one coordinate at a time.

An image under a symmetry is another copy. Within one copy, it is the other part of a mode that the
fold cuts in two. A period has hundreds of narrow basins, and a weak signal's shows only once the
strong ones are fitted. A scan tries each for a call or two, as a periodogram does.
"""

import numpy as np
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.fit import settings
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.curvature import Peaks
from raptor_jax.fit.search.peaks import is_notable
from raptor_jax.fit.search.starts import climbing_starts
from raptor_jax.method.persistence import DIP


class Leads:
    """On the host. While the heaviest peak is rugged, the heaviest few are scanned, one a round."""

    def __init__(self, problem: Problem, key: Array) -> None:
        self._problem, self._key, self.cost = problem, key, 0
        self._is_rugged, self._height = problem.dimension <= settings.MOST_SCANNED, -np.inf
        self._images = self._maxima = np.zeros((problem.dimension, 0))
        self._mirrored, self._rank = set[bytes](), 0

    def are_left(self, peaks: Peaks) -> bool:
        if self._problem.watch.is_late():
            return False
        if peaks.log_masses[0] > self._height + DIP:
            self._height, self._rank = peaks.log_masses[0], 0
        most = np.clip(self._problem.dimension - settings.SIGNAL_AXES, 1, settings.SCANNED_PEAKS)
        if (
            self._is_rugged
            and not self._maxima.size
            and self._rank < most
            and self._height > -np.inf
        ):
            top = peaks.points[self._rank % np.isfinite(peaks.log_masses).sum()]
            self._key, self._rank = streams.fold(self._key, 0), self._rank + 1
            self._maxima, calls = _scanned(self._problem, self._key, top)
            self._is_rugged, self.cost = (
                bool(self._maxima.size) or self._rank > 1,
                self.cost + calls,
            )
        if self._problem.images is not None:
            is_new = [top.tobytes() not in self._mirrored for top in peaks.points]
            tops = peaks.points[peaks.is_isolated & is_notable(self._problem, peaks) & is_new]
            if len(tops):
                self._mirrored.update(top.tobytes() for top in tops)
                values, calls = self._problem.values(images := self._problem.images(tops.T))
                is_high = values > peaks.values[0] - 2 * settings.NEGLIGIBLE
                self._images, self.cost = (
                    np.hstack([self._images, images[:, is_high]]),
                    self.cost + calls,
                )
        return bool(self._images.size + self._maxima.size)

    def take(self, count: int) -> Float[Array, "d n"]:
        """Up to so many. Any other images wait for the next round, and other maxima are dropped."""
        starts = np.hstack([self._images, self._maxima])[:, :count]
        self._images, self._maxima = self._images[:, count:], self._maxima[:, :0]
        return starts


def _scanned(problem: Problem, key: Array, top: Array) -> tuple[Float[Array, "d n"], int]:
    """The other maxima along the rugged coordinates, best first; and the calls made."""
    coarse = climbing_starts(problem, key, settings.COARSE_SCAN)
    rows, _, _, cost = _maxima(problem, top, np.arange(len(top)), coarse)
    rugged = np.flatnonzero(np.bincount(rows, minlength=len(top)) >= settings.RUGGED)
    if not len(rugged):
        return top[:, None][:, :0], cost
    size = settings.COARSE_SCAN * max(settings.FINE_SCANS // len(rugged), 1)
    rows, places, heights, calls = _maxima(
        problem, top, rugged, climbing_starts(problem, key, size)
    )
    # Each coordinate's best come first, since one may matter far more to the density than another.
    order = np.lexsort((-heights, rows))
    ranks = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    best = order[np.argsort(ranks, stable=True)]
    return np.where(
        np.arange(len(top))[:, None] == rows[best], places[best], top[:, None]
    ), cost + calls


def _maxima(problem: Problem, top: Array, rows: Array, grids: Float[Array, "d n"]) -> tuple:
    """Their rows, places and heights, and the calls made. Each has a valley on both sides."""
    grids = np.sort(grids[rows])
    is_moved = (np.arange(len(top))[:, None] == rows)[..., None]
    values, cost = problem.values(
        np.where(is_moved, grids, top[:, None, None]).reshape(len(top), -1)
    )
    values = values.reshape(grids.shape)
    padded = np.pad(values, [(0, 0), (settings.SCAN_REACH,) * 2], constant_values=np.inf)
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * settings.SCAN_REACH + 1, 1)
    valleys = np.maximum(*(x.min(2) for x in np.split(windows, [settings.SCAN_REACH], 2)))
    is_top = (values >= windows.max(2)) & (values > valleys + DIP)
    return rows[is_top.nonzero()[0]], grids[is_top], values[is_top], cost
