"""Find the symmetries, confirm them where the mass is, and choose one copy if there are many."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.fit.search.starts import climbing_starts, units
from raptor_jax.fit.symmetry.finding import candidates
from raptor_jax.fit.symmetry.frames import Top
from raptor_jax.fit.testing import Tester
from raptor_jax.space.bounds import Space
from raptor_jax.space.exchanges import Exchange, Swap, num_copies
from raptor_jax.space.fold import ZERO, Fold
from raptor_jax.space.layout import Layout
from raptor_jax.space.periodic import wrap

_FEW_COPIES = 2  # are simply fitted; with more, the longer search costs more than a fold
_MOST_STEPS = 64  # of a fold, each of which is compiled
_NUM_HIGH = 16
_LEAST_DIP = 0.1  # between a peak and its image, or else they are one point
_APART = 4.0  # deviations, beyond which a wider gap between two blocks is no better
_WIDTHS = 4.0 ** np.arange(-15, 2)  # in a coordinate's units, tried for its deviation
_FLAT, _WALL = 1e-3, 1e3  # falls of the log density, beyond which its curvature does not show


class Found(NamedTuple):
    """The maps are on the unconstrained scale.

    Attributes:
        rotations: exchanges whose blocks can also be turned into each other by any angle.
        high: points near the highest peaks.
    """

    exchanges: tuple[Exchange, ...] = ()
    rotations: tuple[Exchange, ...] = ()
    fold: Fold | None = None
    high: Float[Array, "d n"] = None


def guesses(
    tester: Tester, key: Array, layout: Layout
) -> tuple[list[Exchange], Callable[[], Top | None], Callable[[], Array]]:
    """With functions for the top and the highest peaks, which climb only once, and if need be."""
    highest = functools.cache(lambda: _peaks(tester, streams.fold(key, 1)))

    @functools.cache
    def climb() -> Top | None:
        peaks = highest()
        return Top(peaks[:, 0], _deviations(tester, peaks[:, 0])) if peaks.size else None

    return candidates(tester, streams.fold(key, 0), layout, climb), climb, highest


def find(tester: Tester, key: Array, layout: Layout, must_fold: bool = False) -> Found:
    guessed, climb, highest = guesses(tester, key, layout)
    if not guessed or (top := climb()) is None:
        return Found()
    peaks, deviations, hints = highest(), top.deviations, tester.problem.hints
    noise = streams.normal(streams.fold(key, 2), (len(peaks), 2 * _NUM_HIGH), np.float64)
    high = np.resize(peaks.T, noise.T.shape).T + deviations[:, None] * noise / 2
    # The user's own starts may mark a mode that no climb would find.
    given = hints.starts[:, : hints.starts.shape[1] - tester.problem.num_drawn]
    given = given[:, tester.values(given) > tester.values(high).min()]
    tried = np.hstack([high, given[:, : tester.problem.population]])
    kept = [x for x in guessed if _parts(tester, x, peaks) and tester.holds(x, tried, True)]
    rotations = tuple(x for x in kept if tester.turns(x, high))
    exchanges = tuple(x for x in kept if x not in rotations)
    keys = {x: _keys(x, tester.problem.space, peaks, deviations) for x in exchanges}
    ordered = [x for x in sorted(exchanges, key=lambda x: -x.size) if keys[x]]
    ordered = ordered[: (np.cumsum([len(x.swaps) for x in ordered]) <= _MOST_STEPS).sum()]
    if num_copies(ordered) <= (1 if must_fold else _FEW_COPIES):
        return Found(exchanges, rotations, None, high)
    steps = [
        (row, below, np.median(deviations[[key for key in keys[x] if key != ZERO]]))
        for x in ordered
        for below, row in zip(keys[x], keys[x][1:], strict=False)
    ]
    rows, below, scales = np.array(steps).T
    fold = Fold(rows.astype(np.int32), below.astype(np.int32), scales.astype(layout.dtype))
    return Found(tuple(ordered), rotations, fold, high)


def _peaks(tester: Tester, key: Array) -> Float[Array, "d n"]:
    """Highest first. A climb that does not end may be going down the neck of a funnel."""
    problem = tester.problem
    starts = climbing_starts(problem, key, problem.population)
    given = problem.within_reach(problem.hints.starts[:, : problem.population // 2])
    starts[:, 1::2][:, : len(given.T)] = given
    ends, calls = problem.climbs(starts, np.broadcast_to(units(problem)[:, None], starts.shape))
    tester.cost += calls
    values = np.where(ends.is_converged | ~ends.is_converged.any(), ends.values, -np.inf)
    best = np.argsort(-np.nan_to_num(values, nan=-np.inf))[:_NUM_HIGH]
    is_high = values[best] > values[best[0]] - len(starts) / 2 - 1  # as high as typical draws
    return ends.points[:, best[is_high]]


def _deviations(tester: Tester, peak: Float[Array, " d"]) -> Float[Array, " d"]:
    """Of each coordinate, given the others."""
    widths, d = np.outer(_WIDTHS, units(tester.problem)), len(peak)
    steps = np.array([1, -1])[:, None, None, None] * widths[:, None] * np.eye(d)
    falls = tester.values(peak[:, None])[0] - tester.values(peak[:, None] + steps).mean(0)
    falls = np.clip(np.nan_to_num(falls, nan=_WALL), _FLAT, _WALL)
    # If no width suits, the density is flat and the widest is best, or steep and the narrowest is.
    misses = abs(np.log(2 * falls))
    best = np.where(falls.max(0) > _FLAT, misses.argmin(0), len(widths) - 1), np.arange(d)
    return np.minimum(widths[best] / np.sqrt(2 * falls[best]), widths[-1])


def _parts(tester: Tester, exchange: Exchange, peaks: Array) -> bool:
    """Whether it makes copies at all. A round Gaussian has many symmetries, and one mode."""
    middles = peaks + wrap(exchange.images(peaks) - peaks, tester.problem.periods) / 2
    values = tester.values(np.concatenate([peaks[None], middles]))
    return bool((values[1:] < values[0] - _LEAST_DIP).any())


def key_options(exchange: Exchange, space: Space) -> list[list[int]]:
    """Each list of rows whose order could tell the copies apart."""
    options = exchange.columns(len(space.lower)).tolist()
    if exchange.size == 2:
        rows, sources, signs, _ = map(np.array, exchange.swaps[0])
        options += [[ZERO, row] for row in rows[(rows == sources) & (signs < 0)].tolist()]
    if space.periods is not None:
        options = [rows for rows in options if not space.periods[rows[-1]]]
    return options


def _keys(exchange: Exchange, space: Space, peaks: Array, deviations: Array) -> list[int]:
    """The best of those, if there is any."""

    def separation(rows: list[int]) -> tuple[float, float]:
        values = np.where(np.equal(rows, ZERO)[:, None], 0, peaks[rows])
        gaps = np.diff(np.sort(values, 0), axis=0) / np.median(deviations[rows[1:]])
        return np.minimum(gaps, _APART).mean(), gaps.mean()

    return max(key_options(exchange, space), key=separation, default=[])


def within_bounds(exchange: Exchange, space: Space) -> Exchange:
    """The same map, if like coordinates have like bounds: signs then change about the middles."""
    middles = space.constrain(np.zeros((len(space.lower), 1)))[0][:, 0]
    middles = np.append(middles, np.zeros(len(exchange.simplices) * exchange.size))

    def shifted(swap: Swap) -> Swap:
        shifts = middles[list(swap.rows)] - np.multiply(swap.signs, middles[list(swap.sources)])
        return swap._replace(shifts=tuple(shifts.tolist()))

    return exchange._replace(swaps=tuple(map(shifted, exchange.swaps)))


def holds_within_bounds(tester: Tester, exchanges: tuple[Exchange, ...], points: Array) -> bool:
    """As `Tester.holds`, strictly, for maps and points that are within the bounds."""
    space = tester.problem.space
    copies = np.concatenate([points[None], *(x.images(points) for x in exchanges)])
    free = np.stack([space.unconstrain(copy) for copy in copies])
    values = tester.values(free) - np.stack([space.constrain(x)[1] for x in free])
    return bool(tester.agree(values[0], values[1:], is_strict=True).all())
