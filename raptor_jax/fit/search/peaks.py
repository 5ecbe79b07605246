"""Turning the ends of climbs into a list of distinct peaks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from raptor_jax.approximation.protocol import Approximation
from raptor_jax.base.backend import Array, join, logsumexp, namespace, pack, take, while_loop
from raptor_jax.fit import settings
from raptor_jax.fit.paths import sound
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.curvature import (
    Peaks,
    conditional_scales,
    is_heavy,
    least_mass,
    measure,
    most_measured,
    upright,
)
from raptor_jax.fit.search.starts import units
from raptor_jax.method.climbing import Ends
from raptor_jax.method.persistence import DIP
from raptor_jax.space.periodic import offsets_from


class Known(NamedTuple):
    """The mass that is already accounted for."""

    q: Approximation
    log_z: Array


def no_peaks(problem: Problem) -> Peaks:
    xp, size = problem.xp, problem.sizes.max_peaks
    keep, shape = xp.arange(size) == 0, (size, problem.dimension)
    points = pack(xp.zeros(shape, problem.dtype), keep, size)
    peaks = upright(points, points[:, 0] - np.inf, points + 1)
    return peaks._replace(log_masses=peaks.values)


def compared(peaks: Peaks, known: Known) -> Peaks:
    """With their ratios to the mixture; the means are over points that match each Gaussian."""
    xp, (count, d) = namespace(peaks), peaks.points.shape
    offsets = d**0.5 * xp.concatenate([0 * peaks.axes[:, :, :1], peaks.axes, -peaks.axes], 2)
    points = (peaks.points[:, :, None] + offsets).swapaxes(0, 1).reshape(d, -1)
    ratios = peaks.values[:, None] - known.log_z - known.q.logdensity(points).reshape(count, -1)
    return peaks._replace(top_ratios=ratios[:, 0], mean_ratios=ratios[:, 1:].mean(1) - d / 2)


def is_lacking(peaks: Peaks, log_z: Array) -> Bool[Array, " peak"]:
    """Whether each peak's Gaussian fits its mass enough better than q to be worth a component.

    Where q is not far short, the mass is already part of Z. So once the Gaussians of such peaks add
    up to far more than Z, the rest are only ripples, or corners of a plateau.
    """
    xp, is_unseen = namespace(peaks), peaks.top_ratios > settings.UNSEEN
    unseen = xp.where(is_unseen, peaks.log_masses, -np.inf)
    masses = xp.exp(peaks.log_masses - logsumexp(join(log_z[None], unseen)))
    savings = masses * xp.minimum(xp.expm1(peaks.mean_ratios), settings.DEEPEST)
    is_plausible = is_unseen | (xp.cumsum(masses) - masses < settings.PEAK_BUDGET)
    return is_plausible & (savings > settings.WORTHWHILE)


def is_notable(problem: Problem, peaks: Peaks) -> Bool[Array, " peak"]:
    """Whether each is a reason to search on. A rugged density has endless light ones, which only a
    cheap density can afford to follow."""
    if problem.price <= settings.CHEAP:
        return is_heavy(peaks)
    # The heaviest may have been weighed by its draws, and the others only by their Gaussians.
    slack = max(settings.HIDDEN_PER_AXIS * problem.dimension, -np.log(settings.LEAST_LOSS))
    return peaks.log_masses > peaks.log_masses.max() - float(slack)


Measure = Callable[[Problem, Array, Array, Array, Array], tuple[Peaks, Array]]
"""As `curvature.measure`."""


def record(
    problem: Problem, known: Known, peaks: Peaks, ends: Ends, scales: Array, how: Measure = measure
) -> tuple[Peaks, Array, Array]:
    """Measure the ends that no peak explains, a few at a time, until that brings nothing new.

    Returns the peaks, heaviest first; how many new ones q misses; and the calls made.
    """
    xp, d, width = problem.xp, problem.dimension, most_measured(problem)
    # Converged climbs go first; of those, the ones that q misses; and of those, the highest.
    ratios = ends.values - known.log_z - known.q.logdensity(ends.points)
    order = xp.lexsort((-ends.values, ~(ratios > settings.UNSEEN), ~ends.is_converged))
    ends, ratios = Ends(*(part[..., order] for part in ends)), ratios[order]
    scaled = (ends.points - ends.points[:, :1]) / scales[:, None]
    # Resampled particles repeat, and climbs from one start end together wherever they stall.
    is_distinct = join(xp.ones(1, bool), (ends.points[:, 1:] != ends.points[:, :-1]).any(0))

    def add_peaks(carry: tuple) -> tuple:
        peaks, num_found, cost, is_pending, _ = carry
        # A first guess at which ends are one peak. It only decides what is measured first.
        rows = pack(xp.arange(len(order)), is_pending, settings.COMPARED_ENDS)
        gaps = ((scaled[:, rows, None] - scaled[:, None, rows]) ** 2).sum(0) if width > 1 else 0
        is_twin = xp.tril(xp.broadcast_to(gaps < settings.SAME_END, (len(rows),) * 2), -1)
        is_leader = is_pending[rows] & ~is_twin.any(1)
        chosen, is_leader = pack((rows, is_leader), is_leader, width)

        values = xp.where(is_leader, ends.values[chosen], -np.inf)
        starts = ends.points.T[chosen]
        floor = xp.where(peaks.is_isolated[0], least_mass(peaks), -np.inf)
        new, calls = how(problem, starts, values, xp.broadcast_to(scales, starts.shape), floor)
        # A flat top is isolated all the same if several climbs end on it.
        is_hit = (_whiten(problem, new, ends.points) ** 2).sum(1) < settings.SAME_TOP
        hits = (is_hit & is_distinct[None]).sum(1)
        is_isolated = new.is_isolated | (hits >= settings.TOP_HITS)
        new = compared(_resolved(problem, new._replace(is_isolated=is_isolated)), known)
        is_tried = (xp.arange(len(order))[None] == chosen[:, None]).any(0)
        is_pending &= ~is_tried & ~_explains(problem, new, ends).any(0)

        peaks, is_new = _merge(problem, peaks, new)
        is_find = is_new & peaks.is_isolated & (peaks.top_ratios > settings.UNSEEN)
        is_find &= is_notable(problem, peaks)
        is_new &= peaks.is_isolated & is_lacking(peaks, known.log_z)
        num_found += is_find.sum(dtype=np.int32)
        return peaks, num_found, cost + calls, is_pending, (is_new | is_find).any()

    def is_promising(carry: tuple) -> Array:
        return carry[3].any() & carry[4]

    # An end that is far too low holds no mass, however wide its mode may be.
    volume = xp.log(settings.WIDEST * xp.maximum(scales, units(problem))).sum()
    is_pending = ends.values > peaks.log_masses[0] - volume - settings.NEGLIGIBLE
    # One that was cut short is mostly on a wall, and would be measured in vain.
    lowest = peaks.values[0] - settings.CUT_SHORT - settings.HIDDEN_PER_AXIS * d
    is_pending &= ends.is_converged | (ends.values > lowest)
    is_pending = xp.where(peaks.is_isolated[0], is_pending, xp.isfinite(ends.values))
    is_pending &= ~_explains(problem, peaks, ends).any(0)
    is_pending, cost = _beyond_valleys(problem, peaks, ends, ratios, is_pending)
    zero = xp.zeros((), np.int32)
    start = peaks, zero, xp.asarray(cost, problem.dtype), is_pending, zero == 0
    return while_loop(is_promising, add_peaks, start)[:3]


def _beyond_valleys(
    problem: Problem, peaks: Peaks, ends: Ends, ratios: Array, is_pending: Array
) -> tuple[Bool[Array, " n"], int]:
    """The pending ends, less those on a straight slope of the nearest peak; and the calls made.

    An end that stands above that peak stays, if q misses it and it may be a spike or a truer top.
    """
    xp, is_known = problem.xp, peaks.log_masses > -np.inf
    if not (is_pending.any() and is_known.any()):
        return is_pending, 0
    rows = pack(xp.arange(len(ratios)), is_pending, len(ratios))
    points, values = ends.points[:, rows], ends.values[rows]
    # A climb can leave a few coordinates far out in a heavy tail, so those count for little.
    distances = xp.log1p(_whiten(problem, peaks, points) ** 2).sum(1)
    nearest = xp.where(is_known[:, None], distances, np.inf).argmin(0)
    lines, calls = sound(problem, points, peaks.points[nearest].T)
    heights = peaks.values[nearest]
    is_above = (values > heights + DIP) & (ratios[rows] > settings.UNSEEN)
    is_above &= ends.is_converged[rows] | ~peaks.is_isolated[nearest]
    is_slope = (lines.depths >= xp.minimum(values, heights) - DIP) & ~is_above
    is_dropped = (xp.arange(len(ratios))[:, None] == rows[None]) & is_slope[None]
    return is_pending & ~(is_dropped.any(1) & is_known.any()), calls


def _resolved(problem: Problem, peaks: Peaks) -> Peaks:
    """A climb down a funnel's neck ends where the floats run out: its Gaussian means nothing."""
    xp, limits = problem.xp, np.finfo(problem.chain_dtype)
    spacing = settings.ROUNDING * float(limits.eps) * abs(peaks.points) + float(limits.tiny) ** 0.25
    is_sound = peaks.is_isolated | (conditional_scales(peaks.whitening) > spacing).all(1)
    return peaks._replace(log_masses=xp.where(is_sound, peaks.log_masses, -np.inf))


def _whiten(problem: Problem, peaks: Peaks, points: Array) -> Float[Array, "peak d n"]:
    return peaks.whitening @ offsets_from(peaks.points, points, problem.periods)


def _is_on_top(peaks: Peaks, distances: Array, values: Array) -> Bool[Array, "peak n"]:
    """Near a peak, and no spike on its slope."""
    least_fall = namespace(peaks).where(peaks.is_isolated, settings.LEAST_FALL, 0)[:, None]
    ceiling = peaks.values[:, None] + DIP - least_fall * distances
    return (distances < settings.TOP_RADIUS**2) & (values[None] <= ceiling)


def _explains(problem: Problem, peaks: Peaks, ends: Ends) -> Bool[Array, "peak n"]:
    """Whether each end is at a peak, or on a slope where a Newton step halves the way to it."""
    whitened = _whiten(problem, peaks, ends.points)
    distances = (whitened**2).sum(1)
    left = ((whitened + peaks.axes.mT @ ends.gradients) ** 2).sum(1)
    is_on_slope = (left < distances / 4) & (ends.values[None] < peaks.values[:, None])
    return _is_on_top(peaks, distances, ends.values) | is_on_slope


def _merge(problem: Problem, old: Peaks, new: Peaks) -> tuple[Peaks, Bool[Array, " peak"]]:
    """The distinct peaks of both lists, heaviest first, and which of them are new."""
    xp, size, limit = problem.xp, len(old.values), problem.sizes.max_peaks
    peaks = join(old, new)
    distances = (_whiten(problem, peaks, new.points.T) ** 2).sum(1)
    is_earlier = xp.arange(len(peaks.values))[:, None] < size + xp.arange(len(new.values))[None]
    is_repeat = (_is_on_top(peaks, distances, new.values) & is_earlier).any(0)
    is_valid = xp.isfinite(peaks.log_masses) & join(xp.ones(size, bool), ~is_repeat)
    order = xp.argsort(-xp.where(is_valid, peaks.log_masses, -np.inf))
    peaks = take(peaks, order)

    is_among_first = xp.cumsum(~peaks.is_isolated) <= problem.sizes.ridge_peaks
    keep = is_valid[order] & (peaks.is_isolated | is_among_first)
    values, log_masses = (xp.where(keep, x, -np.inf) for x in (peaks.values, peaks.log_masses))
    peaks = peaks._replace(
        values=values, log_masses=log_masses, is_isolated=keep & peaks.is_isolated
    )
    return pack((peaks, order >= size), keep | (xp.arange(len(keep)) == 0), limit)


def left_out(problem: Problem, peaks: Peaks, known: Known) -> Array:
    """The share of the mass in isolated peaks that q all but misses, or has no slot for."""
    xp = problem.xp
    peaks = compared(peaks, known)
    is_beyond = xp.cumsum(peaks.is_isolated) > problem.sizes.slots(len(peaks.values))
    is_missed = peaks.top_ratios > np.log(settings.DEEPEST)
    is_lost = peaks.is_isolated & (is_missed | (is_beyond & is_lacking(peaks, known.log_z)))
    total = xp.maximum(
        known.log_z, logsumexp(xp.where(peaks.is_isolated, peaks.log_masses, -np.inf))
    )
    return xp.where(is_lost, xp.exp(peaks.log_masses - total), 0).sum()


def unlisted(problem: Problem, peaks: Peaks) -> float:
    """The share of the mass that a full list may have dropped: as much as its lightest peak's.

    A given number of components has a list long enough for `left_out` to tell.
    """
    sizes, log_masses = problem.sizes, peaks.log_masses
    if sizes.num_components is not None or len(log_masses) < sizes.max_peaks:
        return 0.0
    is_mode = peaks.is_isolated[-1] and peaks.top_ratios[-1] > settings.UNSEEN
    return float(np.exp(log_masses[-1] - logsumexp(log_masses))) if is_mode else 0.0
