"""Any density of one variable as a table, which JAX can evaluate, differentiate and batch.

A bound is first moved to infinity by a logarithm. The knots are then even in the inverse sinh of
that coordinate, so they are close in the bulk and reach 1e19 scales into each tail.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, namespace

_KNOTS_PER_UNIT, _UNITS = 128, 45  # cubics are then within 1e-8 of a smooth log density
_NOTHING = -1e30  # stands for minus infinity, which cannot be interpolated
_EVEN = np.linspace(-_UNITS, _UNITS, 2 * _UNITS * _KNOTS_PER_UNIT + 1)
_LOST = 1e-6  # of the mass: the even knots' sum is far nearer to one for a smooth density
_FINER, _BULK, _MOST_SPIKES = 16, 3, 16  # times as many knots, within so many units, to find those
_BEND, _DEPTH = 2e-4, 200  # a line between knots is then within 5e-5, down to so far below the top
_HALVINGS, _MOST_NUMBERS = 24, 2**24
_MISS = 0.02  # in log density
_CREST = 0.15  # a parabola's is an eighth


class QuantileTable(NamedTuple):
    """For independent variables of any shape."""

    lower: Array
    upper: Array
    centre: Array
    scale: Array
    heights: Float[Array, "knot ..."]
    places: Float[Array, " knot"] | None = None
    """Of the knots, if they are not even. The table is then linear between them."""
    crest: float = 0.0
    """How far a top may rise above its knots, in their second differences."""

    def logdensity(self, x: Array) -> Array:
        """Of each variable."""
        place = jnp.arcsinh((opened(x, *self[:2]) - self.centre) / self.scale)
        if self.places is None:
            return self._cubic(_KNOTS_PER_UNIT * place)
        places = jnp.asarray(self.places, x.dtype)
        knot = jnp.clip(jnp.searchsorted(places, place), 1, len(places) - 1)
        a, b = jnp.take_along_axis(self.heights, jnp.stack([knot - 1, knot]), 0).astype(x.dtype)
        share = (place - places[knot - 1]) / jnp.maximum(places[knot] - places[knot - 1], 1e-30)
        is_inside = (abs(place) < _UNITS) & (jnp.minimum(a, b) > _NOTHING / 2)
        return jnp.where(is_inside, a + share * (b - a), -jnp.inf)

    def _cubic(self, place: Array) -> Array:
        last = _KNOTS_PER_UNIT * _UNITS
        knot = jnp.clip(jnp.floor(place), 1 - last, last - 2)
        steps = np.arange(-1, 3).reshape(-1, *[1] * place.ndim)
        near = jnp.take_along_axis(self.heights, knot.astype(np.int32)[None] + last + steps, 0)
        (a, b, c, d), t = near.astype(place.dtype), place - knot
        left, right = a - b + (c - b), b - c + (d - c)
        bends = (2 - t) * left + (1 + t) * right
        # Beside a step or a steep fall a cubic would overshoot.
        top = jnp.maximum(b, c) - self.crest * jnp.clip(jnp.maximum(left, right), -1, 0)
        value = jnp.clip(b + t * (c - b - (1 - t) * bends / 6), jnp.minimum(b, c), top)
        return jnp.where((abs(place) < last - 2) & (value > _NOTHING / 2), value, -jnp.inf)

    def at(self, places: Float[Array, " n"]) -> Float[Array, "n ..."]:
        """The variables' values at these places, in NumPy."""
        places = places.reshape(-1, *[1] * self.centre.ndim)
        return closed(self.centre + self.scale * np.sinh(places), self.lower, self.upper)

    def masses(self) -> tuple[Float[Array, "knot ..."], Float[Array, "knot ..."]]:
        """The values at the knots, and the mass that each stands for."""
        places = _EVEN if self.places is None else self.places
        x, widths = self.at(places), np.gradient(places).reshape(-1, *[1] * self.centre.ndim)
        gaps = np.where(np.isfinite(self.lower), x - self.lower, np.inf), self.upper - x
        rates = 1 / (1 / gaps[0] + 1 / np.where(np.isfinite(self.upper), gaps[1], np.inf))
        rates = np.where(np.isfinite(self.lower) | np.isfinite(self.upper), rates, 1)
        slopes = rates * self.scale * np.cosh(places).reshape(widths.shape)
        return x, np.nan_to_num(np.exp(self.heights) * slopes * widths, posinf=0)


Function = Callable[[Array], Array]


def tabulate(
    logpdf: Function, lower: Array, upper: Array, quantiles: Float[Array, "2 ..."]
) -> QuantileTable:
    """Given a low and a high quantile."""
    ends = opened(quantiles, lower, upper)
    table = QuantileTable(lower, upper, ends.mean(0), (ends[1] - ends[0]) / 4, ends)
    return table._replace(heights=_heights(table, logpdf, _EVEN))


def refined(table: QuantileTable, logpdf: Function, cdf: Function | None) -> QuantileTable:
    """With more knots, if the even ones step over a spike, or smear a step.

    Lost mass is looked for on a finer grid, and then where the `cdf` says that it is.
    """
    table = table._replace(crest=_CREST)
    if np.max(abs(table.masses()[1].sum(0) - 1)) < _LOST or table.heights.size > _MOST_NUMBERS / 8:
        return table

    def with_knots(old: QuantileTable, places: Array, new: Array) -> QuantileTable:
        places, rows = np.unique(np.concatenate([places, new]), return_index=True)
        heights = np.concatenate([old.heights, _heights(old, logpdf, new)])[rows]
        return old._replace(heights=heights, places=places)

    def bisected(old: QuantileTable, more: Array) -> QuantileTable:
        old, places = with_knots(old, _EVEN if old.places is None else old.places, more), None
        for _ in range(_HALVINGS):
            places, heights = old.places, old.heights.reshape(len(old.heights), -1)
            assert places is not None
            shares = (np.diff(places)[:-1] / (places[2:] - places[:-2]))[:, None]
            lines = heights[:-2] + shares * (heights[2:] - heights[:-2])
            highest = np.maximum(np.maximum(heights[:-2], heights[2:]), heights[1:-1])
            falls = heights.max(0) - highest
            is_bent = (abs(heights[1:-1] - lines) > _BEND * (1 + falls)) & (falls < _DEPTH)
            rows = np.flatnonzero(np.convolve(is_bent.any(1), [1, 1]))
            if not len(rows) or old.heights.size > _MOST_NUMBERS:
                break
            old = with_knots(old, places, (places[rows] + places[rows + 1]) / 2)
        return old

    finer = bisected(table, np.arange(-_BULK, _BULK, 1 / (_FINER * _KNOTS_PER_UNIT)))
    for _ in range(_MOST_SPIKES if cdf is not None else 0):
        if cdf is None or (place := _lost_place(finer, cdf)) is None:
            break
        finer = bisected(finer, place + np.outer([-1, 1], 2.0 ** -np.arange(8, 45)).ravel())
    # A corner or a singular edge upsets the sum a little, but the even table serves there.
    assert finer.places is not None
    masses = finer.masses()[1]
    rows = np.clip(np.searchsorted(_EVEN, finer.places), 1, len(_EVEN) - 1)
    beside = np.stack([table.heights[rows - 1], table.heights[rows]])
    is_missed = (finer.heights > beside.max(0) + _MISS) | (np.ptp(beside, axis=0) > 20 * _MISS)
    return finer if (masses * is_missed).sum(0).max() > _LOST else table


def _lost_place(table: QuantileTable, cdf: Function) -> float | None:
    """Where the distribution function rises most beyond the table's own, found by halving."""
    assert table.places is not None
    totals = table.masses()[1].cumsum(0).reshape(len(table.places), -1)
    column, ends = totals[-1].argmin(), np.array([-_UNITS, _UNITS], float)
    if totals[-1, column] > 1 - 100 * _LOST:
        return None
    for _ in range(_HALVINGS + 20):
        places = np.array([ends[0], ends.mean(), ends[1]])
        exact = np.reshape(cdf(table.at(places)), (3, -1))[:, column]
        lost = np.diff(exact - np.interp(places, table.places, totals[:, column]))
        ends = places[lost.argmax() :][:2]
    return float(ends.mean())


def _heights(table: QuantileTable, logpdf: Function, places: Array) -> Float[Array, "n ..."]:
    x = table.at(places)
    is_inside = (x > table.lower) & (x < table.upper)
    heights = np.where(is_inside, logpdf(np.where(is_inside, x, table.at(np.zeros(1)))), -np.inf)
    return np.where(np.isfinite(heights), np.maximum(heights, _NOTHING), _NOTHING)


def closed(free: Array, lower: Array, upper: Array) -> Array:
    """The inverse of `opened`. Stand-ins keep the unused branches, and their gradients, finite."""
    xp, has_lower, has_upper = namespace(free, lower), lower > -np.inf, upper < np.inf
    low, high, most = (
        xp.where(has_lower, lower, 0),
        xp.where(has_upper, upper, 0),
        np.finfo(free.dtype).max,
    )
    decay = xp.exp(-abs(free))
    inset = (high - low) * decay / (1 + decay)
    boxed = xp.where(free < 0, low + inset, high - inset)
    gap = xp.exp(xp.minimum(xp.where(has_lower, free, -free), float(np.log(most)) - 1))
    edged = xp.where(has_lower, low + gap, high - gap)
    return xp.where(has_lower & has_upper, boxed, xp.where(has_lower | has_upper, edged, free))


def opened(x: Array, lower: Array, upper: Array) -> Array:
    xp, has_lower, has_upper = namespace(x, lower), lower > -np.inf, upper < np.inf
    gaps = xp.where(has_lower, x - lower, 1), xp.where(has_upper, upper - x, 1)
    least = np.finfo(np.result_type(x)).tiny
    logs = xp.log(xp.maximum(gaps[0], least)) - xp.log(xp.maximum(gaps[1], least))
    return xp.where(has_lower | has_upper, logs, x)
