"""Candidates for symmetries, by refining a point that any of them would leave fixed.

The origin of the unconstrained scale is such a point. Coordinates that can be exchanged respond
alike to a step from there, and one whose sign can change responds alike to both directions. That
gives the seed of a map. Once its coordinates have values that tell them apart, each other
coordinate responds at the point just as its partner does at the image. Graph isomorphism is tested
in the same way (McKay and Piperno, 2014). Leaves and shapes are used only to guess at simplices.

With data in large or small units, the origin is so far from the mass that one block outweighs the
rest, and rounding hides their responses. A peak, averaged over like coordinates, then serves.
"""

import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.fit.search.starts import units
from raptor_jax.fit.symmetry.frames import (
    STEP,
    Frame,
    Top,
    about_top,
    alike,
    coupled,
    even_coordinates,
    responses_to,
    spread,
)
from raptor_jax.fit.testing import Tester
from raptor_jax.space import simplices
from raptor_jax.space.exchanges import Exchange, Swap
from raptor_jax.space.layout import Layout

_SPACINGS = 1.0, 0.1, 0.01  # of the seeds: blocks that are far from the data must be close
_MOST_BLOCKS = 20  # a mixture of more is beyond the fit, and a hierarchy's groups are not wanted
_MOST_FAILURES = 6  # of seeds of each sort; each costs up to some tens of calls a coordinate
_ROUNDS = 4  # a partner may show only once those between have moved
_NUM_POINTS = 8
_STEEP = 1e3  # a step from the origin that changes the log density by more shows it to be far off
_MOST_SLACK = 0.1  # of rounding: leaving out a mixture's shares changes the log density by more
_LONGER = 1e3, 1e6  # steps, of which one shows above rounding in units of up to a billion


def candidates(
    tester: Tester, key: Array, layout: Layout, climb: Callable[[], Top | None]
) -> list[Exchange]:
    """They hold at random points, may make separate copies, and move different coordinates."""
    d, problem = layout.size, tester.problem
    responses = responses_to(tester, d, 1.0)
    plain = Frame(alike(responses, tester.slack(responses)), np.zeros(d), np.ones(d))
    finder = _Finder(tester, key, layout, plain, problem.hints.centre, units(problem))
    finder.exchanges()
    is_even = even_coordinates(tester, responses)
    is_steep = finder.open_classes(plain.classes) and np.ptp(responses) > _STEEP
    if (is_unsure := finder.is_unsure()) or is_steep:
        # So far out, a black box may raise, and a solver takes its most steps.
        longer = () if problem.has_callbacks or problem.has_solver else _LONGER
        responses = np.concatenate([responses, *(responses_to(tester, d, x) for x in longer)])
        responses = np.nan_to_num(responses, nan=-np.inf).clip(-1e36, 1e36)
        classes = alike(responses, tester.slack(responses))
        if (is_unsure or finder.open_classes(classes)) and (top := climb()) is not None:
            finder.moved(about_top(top, classes, even_coordinates(tester, responses))).exchanges()
    finder.signs(np.flatnonzero(is_even))
    return finder.found


class _Finder:
    """Its seeds and trial points lie about `centre`, in `units`."""

    def __init__(
        self, tester: Tester, key: Array, layout: Layout, frame: Frame, centre: Array, units: Array
    ) -> None:
        self.tester, self.key, self.layout, self.frame = tester, key, layout, frame
        self.found: list[Exchange] = []
        self.is_free = np.ones(layout.size, bool)
        self.centre, self.units = centre, units
        noise = streams.normal(key, (layout.size, _NUM_POINTS), np.float64)
        self.points = self.centre[:, None] + self.units[:, None] * noise / 2

    def is_unsure(self) -> bool:
        """Whether it has found a map, at points so low that rounding could hide a part of it."""
        return bool(self.found and np.median(self.tester.slack(self._heights())) > _MOST_SLACK)

    def moved(self, frame: Frame) -> "_Finder":
        """To another frame. The two share what they find, less any map that fails there."""
        other = _Finder(self.tester, self.key, self.layout, frame, frame.origin, frame.scales)
        if self.found and np.isfinite(other._heights()).any():
            self.found[:] = [x for x in self.found if self.tester.holds(x, other.points)]
            self.is_free[:] = True
            for exchange in self.found:
                self.is_free[exchange.rows(self.layout.size)] = False
        other.found, other.is_free = self.found, self.is_free
        return other

    def _heights(self) -> Array:
        return self.tester.values(self.points)

    def open_classes(self, classes: list[Array]) -> list[Array]:
        """Those that might seed an exchange, and that none has moved yet."""
        return [x for x in classes if 1 < len(x) <= _MOST_BLOCKS and self.is_free[x].all()]

    def exchanges(self) -> None:
        seeds = coupled(self.tester, self.frame, self.open_classes(self.frame.classes))
        self._in_turn(seeds, self._exchanges_from)

    def signs(self, even: Array) -> None:
        even = even[self.is_free[even]]
        if not len(even):
            return
        # Most are free to change alone, and then make two copies only if zero is a valley.
        scales = np.array([0, 1, -1, 0.1, 4])
        points = np.repeat(self.points[None, :, :1], len(even), 0) * np.ones(len(scales))
        points[np.arange(len(even)), even] = STEP * np.outer(self.units[even], scales)
        values = self.tester.values(points)
        is_alone = self.tester.agree(values[:, 1:2], values[:, 2:3])
        is_valley = values.max(1) > values[:, 0] + self.tester.slack(values[:, 0])
        alone = even[is_alone & is_valley, None].tolist()
        self._in_turn(alone, lambda x: iter([Exchange((Swap((x[0],), (x[0],), (-1,), (0.0,)),))]))
        self._in_turn([[row] for row in even[~is_alone]], lambda x: self._signs_from(x[0], even))

    def _in_turn(self, seeds: list, guesses: Callable[..., Iterator[Exchange]]) -> None:
        failures = 0
        for seed in seeds:
            if failures < _MOST_FAILURES and self.is_free[seed].all():
                found = next(filter(self._is_new, guesses(seed)), None)
                failures += found is None
                if found is not None:
                    self.found.append(found)
                    self.is_free[found.rows(self.layout.size)] = False

    def _is_new(self, exchange: Exchange) -> bool:
        is_apart = self.is_free[exchange.rows(self.layout.size)].all()
        return bool(is_apart) and self.tester.holds(exchange, self.points)

    def _exchanges_from(self, rows: Array) -> Iterator[Exchange]:
        size, d = len(rows), self.layout.size
        base = self.frame.origin.copy()
        for own in (own for own in self.frame.classes if len(own) % size == 0):
            base[own] = self.centre[own].mean()
        for spacing, chart in itertools.product(_SPACINGS, list(self._charts(size))):
            start = chart.extended(base[:, None] * ~np.isin(np.arange(d), chart.simplices)[:, None])
            start[rows, 0] += spacing * self.units[rows].mean() * (spread(size) - 0.5)
            swaps = []
            for pair in itertools.pairwise(rows):
                sources = np.arange(len(start))
                sources[list(pair)] = pair[::-1]
                is_known = np.isin(sources, [*rows, *np.ravel(chart.simplices)])
                swap = self._completed(
                    chart, start[:, 0], sources, 0 * sources + 1, is_known, spacing
                )
                if not self.tester.holds(chart._replace(swaps=(swap,)), self.points):
                    break
                swaps.append(swap)
            else:
                yield _trimmed(chart._replace(swaps=tuple(swaps)), d)

    def _signs_from(self, row: int, even: Array) -> Iterator[Exchange]:
        index = np.arange(self.layout.size)
        is_known = ~np.isin(index, even) | (index == row)
        start, signs = self.points[:, 0] * is_known, np.where(index == row, -1, 1)
        yield Exchange((self._completed(Exchange(()), start, index, signs, is_known, 1.0),))

    def _charts(self, size: int) -> Iterator[Exchange]:
        """Of exchanges with no swaps yet. For two blocks, every chart is a change of sign."""
        yield Exchange(())
        space, runs = self.tester.problem.space, []
        is_open = ~space.is_finite & (space.direction == 0) & self.is_free
        leaves = jax.tree.leaves(self.layout.unflatten(np.arange(self.layout.size)))
        if own := [x.reshape(-1, size - 1) for x in leaves if x.shape[-1:] == (size - 1,)]:
            runs.append(np.concatenate(own))
        else:  # anywhere in a longer vector, among the coordinates that no block has once
            for rows in (rows for rows in self.frame.classes if len(rows) == size):
                is_open[rows] = False
            for _, run in itertools.groupby(
                enumerate(np.flatnonzero(is_open)), lambda x: x[1] - x[0]
            ):
                rows = np.array([row for _, row in run])
                if len(rows) % (size - 1) == 0:
                    runs.append(rows.reshape(-1, size - 1))
                elif len(rows) >= size:
                    runs += [rows[None, : size - 1], rows[None, 1 - size :]]
        for rows, kind in itertools.product(runs[:2] * (size > 2), simplices.KINDS):
            if len(rows := rows[is_open[rows].all(1)]):
                yield Exchange((), tuple(map(tuple, rows.tolist())), kind)

    def _completed(
        self,
        chart: Exchange,
        point: Float[Array, " D"],
        sources: Array,
        signs: Array,
        is_known: Array,
        spacing: float,
    ) -> Swap:
        """The map is known on some rows, and takes `point` to its image as it stands."""
        point, sources, signs, is_known = map(np.array, (point, sources, signs, is_known))
        scales = np.pad(self.frame.scales, (0, len(point) - self.layout.size), constant_values=1)
        for _ in range(_ROUNDS):
            if not len(rows := np.flatnonzero(~is_known)):
                break
            steps = np.zeros((len(point), 2, len(rows)))
            steps[rows, :, np.arange(len(rows))] = np.outer(scales[rows], [STEP, -STEP])
            pair = (x[:, None] + steps.reshape(len(x), -1) for x in (point, signs * point[sources]))
            values = self.tester.values(np.stack([chart.reduced(x) for x in pair]))
            before, after = np.nan_to_num(values, neginf=-1e30).reshape(2, 2, -1)
            after = np.hstack([after, after[::-1]])  # the second half has changed its sign
            misses = abs(before[:, :, None] - after[:, None]) / self.tester.slack(before)[..., None]
            misses = misses.max(0)
            best, (first, second) = misses.argmin(1), np.sort(misses)[:, :2].T
            partners = best % len(rows)
            is_clear = (second > 0.25) & (second > 8 * first)
            is_clear &= is_clear[partners] & (partners[partners] == np.arange(len(rows)))
            if not is_clear.any():
                break
            rows, partners = rows[is_clear], rows[partners[is_clear]]
            sources[rows], signs[rows] = partners, np.where(best[is_clear] < len(best), 1, -1)
            point[rows] += spacing * scales[rows] * (spread(len(point))[rows] - 0.5)
            is_known[rows] = True
        return Swap.of(sources, signs)


def _trimmed(exchange: Exchange, dimension: int) -> Exchange:
    """Without the guesses at simplices that turned out not to move."""
    moved = {(row - dimension) // exchange.size for swap in exchange.swaps for row in swap.rows}
    is_kept = [index in moved for index in range(len(exchange.simplices))]
    places = np.cumsum([*[True] * dimension, *np.repeat(is_kept, exchange.size)]).astype(int) - 1
    swaps = tuple(
        swap._replace(
            **{x: tuple(places[list(getattr(swap, x))].tolist()) for x in ("rows", "sources")}
        )
        for swap in exchange.swaps
    )
    own = tuple(itertools.compress(exchange.simplices, is_kept))
    return Exchange(swaps, own, exchange.kind if own else "")
