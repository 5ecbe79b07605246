"""Turning the ends of climbs into a list of distinct peaks."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from raptor_jax.base.backend import Array, join, namespace, take, while_loop
from raptor_jax.space.periodic import offsets_from
from raptor_jax.warmup.climbing import Summits
from raptor_jax.warmup.curvature import Peaks, conditional_scales, measure
from raptor_jax.warmup.problem import Problem, pack

NEGLIGIBLE = 25.0  # a peak this far below the heaviest in log mass is not worth a component
_MAX_PEAKS = 2048
_MAX_LOOSE = 6  # a ridge has endless peaks; a few are enough to start chains on it


class Survey(NamedTuple):
    """The peaks found so far, heaviest first."""

    peaks: Peaks
    num_found: Array
    """Firm peaks with mass worth having, counted as they turned up."""
    cost: Array


def capacity(problem: Problem) -> int:
    """Beyond the components, peaks are kept only to tell how much mass is left out."""
    if problem.is_traced:
        assert problem.num_components is not None
        return 2 * problem.num_components + 2
    return max(min(_MAX_PEAKS, 2**23 // problem.dimension**2), problem.num_components or 4)


def empty_survey(problem: Problem) -> Survey:
    xp, d, dtype = problem.xp, problem.dimension, problem.dtype
    size = capacity(problem) if problem.is_traced else 1
    lowest, axes = xp.full(size, -np.inf, dtype), xp.tile(xp.eye(d, dtype=dtype), (size, 1, 1))
    peaks = Peaks(xp.zeros((size, d), dtype), lowest, axes, axes, lowest, xp.zeros(size, bool))
    return Survey(peaks, xp.asarray(0), xp.zeros((), dtype))


def working_scales(peaks: Peaks, fallback: Float[Array, " d"]) -> Float[Array, " d"]:
    """The heaviest peak's deviations if it is firm: modes tend to share their units."""
    xp = namespace(peaks)
    return xp.where(peaks.is_firm[0], conditional_scales(peaks.whitening[:1])[0], fallback)


def whiten(problem: Problem, peaks: Peaks, points: Array) -> Float[Array, "peak d n"]:
    return peaks.whitening @ offsets_from(peaks.points, points, problem.periods)


def record(problem: Problem, survey: Survey, summits: Summits, scales: Array) -> Survey:
    """Measure the summits that no known peak explains, a few at a time, best first."""
    xp, d = problem.xp, problem.dimension
    width = min(max(problem.population // (2 * d + 1), 1), capacity(problem))
    order = xp.lexsort((-summits.values, ~summits.is_converged))
    summits = Summits(*(part[..., order] for part in summits))
    # A first guess at which summits are one peak. It only decides what is measured first.
    scaled = (summits.points - summits.points[:, :1]) / scales[:, None]
    is_near = xp.tril(((scaled[:, :, None] - scaled[:, None]) ** 2).sum(0) < 0.1, -1)

    def add_peaks(carry: tuple[Survey, Array, Array]) -> tuple[Survey, Array, Array]:
        survey, is_pending, patience = carry
        is_leader = is_pending & ~(is_near & is_pending[None]).any(1)
        chosen = pack(xp.arange(len(order)), is_leader, width)
        values = xp.where(is_leader[chosen], summits.values[chosen], -np.inf)
        starts = summits.points.T[chosen]
        new, cost = measure(problem, starts, values, xp.broadcast_to(scales, starts.shape))

        # A flat top is isolated all the same if several climbs end on it.
        hits = ((whiten(problem, new, summits.points) ** 2).sum(1) < 0.02).sum(1)
        new = new._replace(is_firm=new.is_firm | (hits >= 4))
        is_tried = (xp.arange(len(order))[None] == chosen[:, None]).any(0)
        is_pending &= ~is_tried & ~_explains(problem, new, summits).any(0)
        peaks, count = _merge(problem, survey.peaks, new)
        survey = Survey(peaks, survey.num_found + count, survey.cost + cost)
        return (
            survey,
            is_pending,
            patience - xp.where(count > 0, 1, 12 if problem.effort >= 0.5 else 24),
        )

    is_pending = xp.isfinite(summits.values) & ~_explains(problem, survey.peaks, summits).any(0)
    # When most climbs arrive, the few left far below them are just slow.
    arrived = xp.where(summits.is_converged & xp.isfinite(summits.values), summits.values, np.inf)
    is_straggler = ~summits.is_converged & (summits.values < arrived.min() - d - 10)
    is_pending &= ~is_straggler | (summits.is_converged.mean() < 0.75)
    # A summit is too low to matter if even a very wide mode there would weigh nothing.
    widths = xp.where(problem.space.is_finite, 10, 1e3 * xp.maximum(scales, 1))
    is_pending &= summits.values + xp.log(widths).sum() > survey.peaks.log_masses[0] - NEGLIGIBLE
    start = survey, is_pending, xp.asarray(24)
    return while_loop(lambda carry: carry[1].any() & (carry[2] > 0), add_peaks, start)[0]


def _is_on_top(peaks: Peaks, distances: Array, values: Array) -> Bool[Array, "peak n"]:
    """Within two deviations of a peak, and no spike on its slope."""
    ceiling = (
        peaks.values[:, None]
        + 0.5
        - namespace(peaks).where(peaks.is_firm, 0.2, 0)[:, None] * distances
    )
    return (distances < 4) & (values[None] < ceiling)


def _explains(problem: Problem, peaks: Peaks, summits: Summits) -> Bool[Array, "peak n"]:
    """Whether each summit is at a peak, or on a slope that points at it."""
    whitened = whiten(problem, peaks, summits.points)
    distances = (whitened**2).sum(1)
    left = ((whitened + peaks.axes.mT @ summits.gradients) ** 2).sum(1)
    is_on_slope = (left < distances / 4) & (summits.values[None] < peaks.values[:, None])
    return _is_on_top(peaks, distances, summits.values) | is_on_slope


def _merge(problem: Problem, old: Peaks, new: Peaks) -> tuple[Peaks, Array]:
    """The distinct peaks of both lists, and how many of the new ones count as a find."""
    xp, size = problem.xp, len(old.values)
    peaks = join(old, new)
    distances = (whiten(problem, peaks, new.points.T) ** 2).sum(1)
    is_earlier = xp.arange(len(peaks.values))[:, None] < size + xp.arange(len(new.values))[None]
    is_repeat = (_is_on_top(peaks, distances, new.values) & is_earlier).any(0)
    is_valid = xp.isfinite(peaks.log_masses) & xp.concatenate([xp.ones(size, bool), ~is_repeat])
    log_masses = xp.where(is_valid, peaks.log_masses, -np.inf)

    order = xp.argsort(-log_masses)
    peaks = take(peaks._replace(log_masses=log_masses), order)
    keep = is_valid[order] & (peaks.is_firm | (xp.cumsum(~peaks.is_firm) <= _MAX_LOOSE))
    keep &= xp.cumsum(keep) <= capacity(problem)
    is_find = keep & peaks.is_firm & (peaks.log_masses > peaks.log_masses[0] - NEGLIGIBLE / 2)
    peaks = peaks._replace(
        values=xp.where(keep, peaks.values, -np.inf),
        log_masses=xp.where(keep, peaks.log_masses, -np.inf),
        is_firm=keep & peaks.is_firm,
    )
    is_first = xp.arange(len(keep)) == 0
    return pack(peaks, keep | is_first, capacity(problem)), (is_find & (order >= size)).sum()
