"""Turning the ends of climbs into a list of distinct peaks."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from raptor_jax.base.backend import Array, join, logsumexp, namespace, pack, take, while_loop
from raptor_jax.fit import settings
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.climbing import Ends
from raptor_jax.fit.search.curvature import Peaks, conditional_scales, measure, num_probes, upright
from raptor_jax.fit.search.screening import with_screened
from raptor_jax.fit.search.starts import units
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.space.periodic import offsets_from


class Known(NamedTuple):
    """The mass that is already accounted for."""

    q: StudentMixture
    log_z: Array


class PeakClimber(NamedTuple):
    """The search's `Climber` for a mixture. Its finds are `Peaks`, heaviest first."""

    problem: Problem
    known: Known

    def _scales(self, peaks: Peaks) -> Float[Array, " d"]:
        """Modes tend to share their units."""
        own = conditional_scales(peaks.whitening[:1])[0]
        return self.problem.xp.where(peaks.is_isolated[0], own, units(self.problem))

    def steer(self, found: Peaks, key: Array, starts: Array, number: Array) -> tuple[Array, Array]:
        if self.problem.xp is np and not np.isfinite(found.log_masses[0]):
            return starts, 0
        steered, calls = with_screened(self.problem, key, found, self._scales(found), starts)
        return self.problem.xp.where(number > 0, steered, starts), calls

    def climb(self, found: Peaks, starts: Array) -> tuple[Peaks, Array, Array]:
        problem, scales = self.problem, self._scales(found)
        ends, calls = problem.climbs(starts, problem.xp.broadcast_to(scales[:, None], starts.shape))
        found, num_new, more_calls = record(problem, self.known, found, ends, scales)
        return found, num_new, calls + more_calls

    def tally(self, found: Peaks) -> tuple[Array, Array]:
        is_heavy = found.log_masses > found.log_masses[0] - settings.NEGLIGIBLE
        is_full = (found.log_masses > -np.inf).sum() >= self.problem.sizes.max_peaks
        return (found.is_isolated & is_heavy).sum(), is_full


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


def record(
    problem: Problem, known: Known, peaks: Peaks, ends: Ends, scales: Array
) -> tuple[Peaks, Array, Array]:
    """Measure the ends that no peak explains, a few at a time, those with the highest p / q first.

    Returns the peaks, heaviest first; how many new ones the mixture lacks; and the calls made.
    """
    xp, d = problem.xp, problem.dimension
    width = problem.sizes.measured_batches * problem.population // num_probes(d)
    width = min(max(width, 1), problem.sizes.max_peaks, settings.COMPARED_ENDS)
    order = xp.lexsort((known.q.logdensity(ends.points) - ends.values, ~ends.is_converged))
    ends = Ends(*(part[..., order] for part in ends))
    scaled = (ends.points - ends.points[:, :1]) / scales[:, None]

    def add_peaks(carry: tuple) -> tuple:
        peaks, num_found, cost, is_pending, _ = carry
        # A first guess at which ends are one peak. It only decides what is measured first.
        rows = pack(xp.arange(len(order)), is_pending, settings.COMPARED_ENDS)
        gaps = ((scaled[:, rows, None] - scaled[:, None, rows]) ** 2).sum(0)
        is_leader = is_pending[rows] & ~xp.tril(gaps < settings.SAME_END, -1).any(1)
        chosen, is_leader = pack((rows, is_leader), is_leader, width)
        values = xp.where(is_leader, ends.values[chosen], -np.inf)
        starts = ends.points.T[chosen]
        new, calls = measure(problem, starts, values, xp.broadcast_to(scales, starts.shape))

        # A flat top is isolated all the same if several climbs end on it.
        hits = ((_whiten(problem, new, ends.points) ** 2).sum(1) < settings.SAME_TOP).sum(1)
        is_isolated = new.is_isolated | (hits >= settings.TOP_HITS)
        new = compared(_resolved(problem, new._replace(is_isolated=is_isolated)), known)
        is_tried = (xp.arange(len(order))[None] == chosen[:, None]).any(0)
        is_pending &= ~is_tried & ~_explains(problem, new, ends).any(0)
        peaks, is_new = _merge(problem, peaks, new)
        is_new &= peaks.is_isolated & is_lacking(peaks, known.log_z)
        num_found += (is_new & (peaks.top_ratios > settings.UNSEEN)).sum(dtype=np.int32)
        return peaks, num_found, cost + calls, is_pending, is_new.any()

    def is_promising(carry: tuple) -> Array:
        return carry[3].any() & carry[4]

    is_pending = xp.isfinite(ends.values) & ~_explains(problem, peaks, ends).any(0)
    zero = xp.zeros((), np.int32)
    start = peaks, zero, xp.zeros((), problem.dtype), is_pending, zero == 0
    return while_loop(is_promising, add_peaks, start)[:3]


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
    least_fall = namespace(peaks).where(peaks.is_isolated, settings.LEAST_CURVATURE, 0)[:, None]
    ceiling = peaks.values[:, None] + settings.DIP - least_fall * distances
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

    is_among_first = xp.cumsum(~peaks.is_isolated) <= settings.RIDGE_PEAKS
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
