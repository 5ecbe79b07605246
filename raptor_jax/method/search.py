"""The search for peaks: batches of climbs, until a long stretch of them finds nothing new."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, logsumexp, take
from raptor_jax.method import folds
from raptor_jax.method.climbing import Ends, climb
from raptor_jax.method.components import Components, Shape, log_mixture, over_slots
from raptor_jax.method.curvature import Peak, measure
from raptor_jax.method.density import GRADIENT_CALLS, Density, either
from raptor_jax.method.folds import Orders
from raptor_jax.method.loops import repeat, repeat_while
from raptor_jax.method.screening import (
    NOTABLE,
    next_starts,
    num_plain_starts,
)
from raptor_jax.method.sizes import FEW_AXES
from raptor_jax.method.starts import Probe

_LEAST_CLIMBS, _MOST_CLIMBS = 256, 16384  # the shortest stretch that ends it; the longest search
_CLIMBS_PER_MODE = 1200  # that must find nothing: basins shrink with d, and modes come in company
_COUNTED_MODES = 5  # beyond these, longer searches seldom find more
_PATIENCE = 2  # a late find suggests a later one: wait this many times as long again
_LATE = 0.25  # a find in this last share of the longest search means that it was cut short
_HIDDEN_PER_AXIS = 0.25  # the log mass that skew or heavy tails may hide from a peak's Gaussian
_SURPRISE = 1.0  # an end is new if it stands this far above every known peak's Gaussian
_SAME = 1.0  # the squared distance, in deviations, within which two peaks are one
_FEW_FLOATS = 64  # in a deviation: with fewer, a Gaussian is measured by the rounding
_MOST_FAILURES = 6  # of ends that are measured in vain, in one batch
_MOST_LOST = 64  # peaks that find no slot end the search: more could only be counted
UNSEEN = 4.0  # at a peak where log p / q is lower, a round's even points find its mass
_LOWEST = 20.0  # and one for each axis, below the highest end: lower ones need not be symmetric
_RIDGE_SHARE = 4  # a ridge has endless tops, so they get one slot in so many


class Lost(NamedTuple):
    """The isolated peaks that found no slot: their count and log mass, and the last few of them."""

    number: Array
    log_mass: Array
    points: Float[Array, "d n"]
    heights: Float[Array, " n"]

    def adding(self, peak: Peak) -> "Lost":
        place, total = self.number % _MOST_LOST, jnp.logaddexp(self.log_mass, peak.log_mass)
        points = self.points.at[:, place].set(peak.shape.centre)
        return Lost(self.number + 1, total, points, self.heights.at[place].set(peak.height))


class Findings(NamedTuple):
    """How the search went, in the terms of `Search`."""

    share_lost: Array
    lost: Lost
    is_exhausted: Array
    is_blank: Array
    num_climbs: Array
    num_dry: Array
    num_independent: Array
    has_wells: Array = np.False_
    """Whether tables cover some peaks but their own, and so may cover the lost ones."""


class Search(NamedTuple):
    """Attributes:
    peaks: with a leading axis of slots. An unused one has the height minus infinity.
    num_dry: the climbs since the last that found a mode.
    num_independent: of those, the ones whose starts owed nothing to the user or the density.
    """

    peaks: Peak
    lost: Lost
    num_climbs: Array
    num_dry: Array
    num_independent: Array
    calls: Array
    orders: Orders

    @property
    def log_masses(self) -> Float[Array, " K"]:
        """Minus infinity for a peak that cannot matter."""
        masses = self.peaks.log_mass
        slack = NOTABLE + _HIDDEN_PER_AXIS * self.peaks.shape.centre.shape[1]
        return jnp.where(masses > masses.max() - slack, masses, -np.inf)

    @property
    def num_modes(self) -> Array:
        masses = self.peaks.log_mass
        return (masses > masses.max() - NOTABLE).sum(dtype=np.int32)

    @property
    def share_lost(self) -> Array:
        total = jnp.logaddexp(self.lost.log_mass, logsumexp(self.peaks.log_mass))
        return jnp.nan_to_num(jnp.exp(self.lost.log_mass - total))


def search(whole: Density, key: Array, probe: Probe, orders: Orders) -> tuple[Search, Findings]:
    """Climbs run over the whole space. If one shows a fold to be false, it begins again without."""
    sizes, dtype = whole.sizes, whole.dtype
    given = jnp.hstack([whole.hints.starts, probe.points[:, : sizes.climbs // 8]])
    place, most = np.arange(sizes.climbs, dtype=np.int32), _MOST_CLIMBS * max(sizes.effort, 1 / 16)

    def batch(found: Search) -> Search:
        keys = streams.split(streams.fold(key, found.num_climbs), 2)
        density = folds.folded(whole, found.orders)
        starts, screening = next_starts(density, keys[0], found.peaks)
        is_given = (index := found.num_climbs + place[::-1]) < given.shape[1]
        starts = jnp.where(is_given[None], given[:, index % given.shape[1]], starts)
        # Once a peak is known, its scales serve better than the hints'.
        heaviest = take(found.peaks, found.peaks.log_mass.argmax())
        scales = jnp.where(heaviest.is_isolated, heaviest.shape.deviations, density.units)
        ends, is_held, calls = _climbed(whole, found.orders, starts, scales)
        found, is_wet = _record(density, keys[1], found, ends, scales)
        num_plain = (~is_given & (place < num_plain_starts(sizes))).sum(dtype=np.int32)
        found = found._replace(
            num_climbs=found.num_climbs + sizes.climbs,
            num_dry=jnp.where(is_wet, 0, found.num_dry + (~is_given).sum(dtype=np.int32)),
            num_independent=jnp.where(is_wet, 0, found.num_independent + num_plain),
            calls=found.calls + calls + screening,
        )
        if not orders:
            return found
        afresh = first._replace(orders=folds.switched(found.orders, is_held), calls=found.calls)
        return either((jnp.stack([x.is_on for x in found.orders]) & ~is_held).any(), afresh, found)

    def goes_on(found: Search) -> Array:
        is_short = is_promising(whole, found) & (found.num_climbs < most + given.shape[1])
        is_short &= ~probe.is_blank & (found.lost.number < _MOST_LOST)
        return is_short | (found.num_climbs < given.shape[1])

    shape = Shape.upright(jnp.asarray(whole.hints.centre), whole.units, sizes.rank)
    nothing, none = jnp.array(-np.inf, dtype), jnp.zeros((), np.int32)
    peaks = take(jax.tree.map(lambda x: x[None], Peak.none(shape)), np.zeros(sizes.slots, int))
    places = jnp.zeros((sizes.dimension, _MOST_LOST), dtype)
    lost = Lost(none, nothing, places, places[0] + nothing)
    first = Search(peaks, lost, none, none, none, probe.calls, orders)
    end = repeat_while(goes_on, batch, first)
    is_cut = is_promising(whole, end) & (end.num_dry < _LATE * end.num_climbs) & ~probe.is_blank
    return end, Findings(end.share_lost, end.lost, is_cut, probe.is_blank, *end[2:5])


def _climbed(
    whole: Density, orders: Orders, starts: Array, scales: Array
) -> tuple[Ends, Array, Array]:
    """The ends in the one copy, whether each guess holds at the high ones, and the calls made."""
    sizes, each = whole.sizes, jnp.broadcast_to(scales[:, None], starts.shape)

    def leg(number: Array, carry: tuple[Ends, Ends, Array]) -> tuple[Ends, Ends, Array]:
        """The first is over the whole space, and any second within the copy."""
        own = folds.switched(orders, number > 0)
        points, density = folds.brought_home(whole, own, carry[1].points), folds.folded(whole, own)
        ends, steps = climb(density.sure_slopes, points, each, 0 * each, sizes.climb_steps)
        return carry[1], ends, carry[2] + steps.astype(whole.dtype)

    blank = Ends(starts, starts[0], starts, starts[0] > 0)
    num_legs = 1 + jnp.array([x.is_on for x in orders], bool).any()
    before, ends, steps = repeat(num_legs, leg, (blank, blank, jnp.zeros((), whole.dtype)))
    calls = steps * (sizes.climbs * whole.gradient_calls)
    if not orders:
        return ends, None, calls
    is_high = before.values > before.values.max() - _LOWEST - sizes.dimension
    is_held, more = folds.holding(whole, before.points, jnp.where(is_high, before.values, -np.inf))
    return ends, is_held, calls + more


def reviewed(
    density: Density, findings: Findings, has_layer: Array, q: Components, log_z: Array
) -> Findings:
    """A lost peak that q has come to cover is a ripple of some mode, and no loss."""
    lost = findings.lost
    log_q = log_mixture(density, lost.points, q.shapes, jnp.log(q.shares))[0]
    is_seen = (lost.heights > -np.inf) & (lost.heights - log_q - log_z < UNSEEN) & ~has_layer
    share = 1 - is_seen.sum(dtype=log_q.dtype) / lost.number.clip(1, _MOST_LOST)
    return findings._replace(
        share_lost=findings.share_lost * share, is_exhausted=findings.is_exhausted & (share > 0)
    )


def is_promising(density: Density, found: Search) -> Array:
    """Whether more climbs are called for. A dear density gets fewer, unless its modes are many."""
    sizes, num_modes = density.sizes, found.num_modes.clip(1, _COUNTED_MODES)
    each = 8 * sizes.dimension**2 if sizes.dimension <= FEW_AXES else _CLIMBS_PER_MODE
    wanted = jnp.maximum(each * (num_modes - 0.5), _LEAST_CLIMBS)
    wanted *= jnp.where(num_modes < _COUNTED_MODES, sizes.cheapness, 1)
    lateness = _PATIENCE * (found.num_climbs - found.num_dry - sizes.climbs)
    least = _LEAST_CLIMBS * max(sizes.cheapness, 1 / 2) * GRADIENT_CALLS / density.gradient_calls
    return found.num_dry < jnp.maximum(sizes.effort * jnp.maximum(wanted, lateness), least)


def _expected(density: Density, peaks: Peak, points: Array) -> Float[Array, "K n"]:
    """The height of each peak's Gaussian."""

    def height(peak: Peak) -> Array:
        return peak.height - peak.shape.squares(points, density.periods) / 2

    empty = jnp.full((len(peaks.height), points.shape[1]), -np.inf, points.dtype)
    return over_slots(density, peaks.height > -np.inf, height, (peaks,), empty)


def _record(
    density: Density, key: Array, found: Search, ends: Ends, scales: Array
) -> tuple[Search, Array]:
    """Measure the ends that no peak explains. Also says if one was a new mode."""
    sizes = density.sizes

    def add(carry: tuple) -> tuple:
        found, is_tried, num_failures, is_wet, _ = carry
        expected = _expected(density, found.peaks, ends.points)
        is_waiting = ~is_tried & (ends.values > expected.max(0) + _SURPRISE)
        # The highest may all lie on one ridge, so every other failure turns to the least expected.
        surprises = (ends.values - expected.max(0)).clip(max=np.finfo(scales.dtype).max)
        merits = jnp.where(num_failures % 2 == 0, ends.values, surprises * ends.is_converged)
        end = jnp.where(is_waiting, merits, -np.inf).argmax()
        first = Shape.upright(ends.points[:, end], scales / 3, sizes.rank)
        nearest = take(found.peaks, expected[:, end].argmax())
        peak, calls = measure(density, key, first, nearest, is_waiting.any(), is_sure=True)
        expected = peak.height - peak.shape.squares(ends.points, density.periods) / 2
        is_tried |= (ends.values < expected + _SURPRISE) | (np.arange(len(is_tried)) == end)
        found, is_mode, is_failure = _admitted(density, found, peak)
        found = found._replace(calls=found.calls + calls)
        goes_on = is_waiting.any() & (num_failures + is_failure < _MOST_FAILURES)
        return found, is_tried, num_failures + is_failure, is_wet | is_mode, goes_on

    start = found, ends.values == -np.inf, np.int32(0), jnp.array(False), jnp.array(True)
    found, _, _, is_wet, _ = repeat_while(lambda carry: carry[-1], add, start)
    return found, is_wet


def _admitted(density: Density, found: Search, peak: Peak) -> tuple[Search, Array, Array]:
    """A new peak takes the lightest one's slot, if it is heavier.

    Also says whether it is a mode that matters, and whether it was measured in vain.
    """
    peaks, shape = found.peaks, peak.shape
    is_used, masses = peaks.height > -np.inf, peaks.log_mass
    is_same = is_used & (shape.squares(peaks.shape.centre.T, density.periods) < _SAME)
    # Far down a funnel's neck, rounding puts the leaves on their mean, at any height.
    floats = shape.conditional_deviations / (np.finfo(density.dtype).eps * abs(shape.centre))
    is_new = jnp.isfinite(peak.log_mass) & ~is_same.any()
    is_new &= peak.is_isolated | (floats > _FEW_FLOATS).all()

    is_ridge = is_used & ~peaks.is_isolated
    has_room = peak.is_isolated | (is_ridge.sum() * _RIDGE_SHARE < len(masses))
    slot = jnp.where(has_room | is_ridge, masses, np.inf).argmin()
    is_kept, old = is_new & (peak.log_mass > masses[slot]), take(peaks, slot)
    left, taken = either(is_kept, (old, peak), (peak, old))
    peaks = jax.tree.map(lambda whole, one: whole.at[slot].set(one), peaks, taken)
    is_lost = is_new & left.is_isolated & (left.log_mass > masses.max() - NOTABLE)
    lost = either(is_lost, found.lost.adding(left), found.lost)
    is_mode = is_kept & peak.is_isolated & (peak.log_mass > masses.max() - NOTABLE)
    return found._replace(peaks=peaks, lost=lost), is_mode, ~is_mode & ~(is_kept & ~is_used[slot])
