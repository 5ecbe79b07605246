"""A round of climbs, each of which stops as soon as it is heading for mass that is known."""

import numpy as np
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, join, logsumexp, softmax, take
from raptor_jax.fit import settings
from raptor_jax.fit.budget.basins import Basins, around, bent, is_aimed, prominence, strangeness
from raptor_jax.fit.budget.ledger import Ledger
from raptor_jax.fit.budget.meter import Meter
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.curvature import Peaks, conditional_scales, gauge
from raptor_jax.fit.search.peaks import Known, no_peaks, record
from raptor_jax.fit.search.starts import spread_starts, units
from raptor_jax.method.climbing import Ends
from raptor_jax.mixture.em import regularize
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.space.periodic import wrap


def search_round(problem: Problem, meter: Meter, ledger: Ledger, key: Array) -> Ledger:
    """Climb, and give a component to each peak that q misses."""
    q, log_z, climbs = ledger.student(problem), ledger.log_z, ledger.search
    basins = Basins.of(problem, q, log_z)

    def is_familiar(points: Array, values: Array, gradients: Array) -> Array:
        distances, _, log_q = q.assign(points)
        is_near = distances.min(0) < settings.WITHIN * len(points)
        is_explained = values - log_z - log_q < settings.UNSEEN
        return is_explained & (is_near | is_aimed(problem, basins, points, gradients))

    def climb(points: Array) -> Ends:
        scales = np.broadcast_to(units(problem)[:, None], points.shape)
        return problem.climb(problem.sizes.climb_steps, points, scales, 0 * scales, is_familiar)[0]

    starts = [
        climbs.untried[:, : settings.GIVEN],
        _outliers(problem, ledger, basins, streams.fold(key, 0)),
        _new_starts(problem, basins, streams.fold(key, 1)),
    ]
    ends = climb(np.concatenate(starts, 1))
    # After a steep wall BFGS expects more of the same, and may stop far short of the peak.
    if (is_stopped := ends.is_converged.copy()).any():
        for part, again in zip(ends, climb(ends.points[:, is_stopped]), strict=True):
            part[..., is_stopped] = again
    if not climbs.num_climbs:  # a spike may stand on a known mode
        own = np.argsort(-basins.weights)[: settings.OUTLIERS]
        tops = bent(problem, basins.centres[own].T)
        scales = conditional_scales(q.factors.whitening)[q.assign(tops).distances.argmin(0)].T
        pairs = zip(ends, problem.climbs(tops, scales)[0], strict=True)
        ends = Ends._make(np.concatenate(pair, -1) for pair in pairs)

    peaks, num_finds = _new_peaks(problem, Known(q, np.float64(log_z)), ends, streams.fold(key, 2))
    for row in np.flatnonzero(np.isfinite(peaks.log_masses)):
        ledger = _with_peak(problem, ledger, take(peaks, [row]))

    cost = climbs.cost + meter.spent - ledger.spent
    is_whole = meter.spent + problem.gradient_cost < meter.limit
    climbs = climbs._replace(
        untried=climbs.untried[:, settings.GIVEN * is_whole :],
        num_climbs=climbs.num_climbs + settings.CLIMBS,
        num_dry=0 if num_finds else climbs.num_dry + settings.CLIMBS * is_whole,
        num_finds=climbs.num_finds + num_finds,
        cost=cost,
        cost_of_finds=cost if num_finds else climbs.cost_of_finds,
    )
    return ledger._replace(search=climbs)


def _new_starts(problem: Problem, basins: Basins, key: Array) -> Float[Array, "d n"]:
    """The strangest of many, from all over and from about the basins."""
    count = settings.CLIMBS * settings.starts_per_climb(problem.dimension)
    near = around(problem, basins, streams.fold(key, 0), count // 2)
    starts = np.concatenate([near, spread_starts(problem, key, count - near.shape[1])], 1)
    if count == settings.CLIMBS:
        return starts
    order = np.argsort(-strangeness(problem, basins, starts), stable=True)
    return starts[:, order[: max(settings.CLIMBS, int(settings.STRANGE * count))]]


def _outliers(problem: Problem, ledger: Ledger, basins: Basins, key: Array) -> Float[Array, "d n"]:
    """Draws that may be all that is left of a mode that annealing drained.

    Some are the next most prominent. The rest stand far above q, with chances of one over the rank
    of their heights.
    """
    draws, betas = ledger.draws, np.array([proposal.beta for proposal in ledger.proposals])
    rows = np.flatnonzero(np.isfinite(draws.values) & (betas[draws.proposals] < 1))
    if not len(rows):  # a warm start does not anneal
        return draws.points[rows].T
    rows = rows[:: 1 + len(rows) // settings.LABELLED_DRAWS]
    points, values = draws.points[rows].T, draws.values[rows]
    first = ledger.search.num_dry // settings.CLIMBS * settings.OUTLIERS
    order = np.argsort(-prominence(problem, basins, points, values))
    prominent = order[first : first + settings.OUTLIERS]

    log_q = ledger.student(problem).logdensity(points)
    missed = np.flatnonzero(values - ledger.log_z - log_q > settings.UNSEEN)
    ranks = (len(missed) + 1) ** streams.uniform(key, (settings.OUTLIERS,), np.float64) - 1
    high = missed[np.argsort(-values[missed])[ranks.astype(int)[: len(missed)]]]
    return points[:, np.union1d(prominent, high)]


def _new_peaks(problem: Problem, known: Known, ends: Ends, key: Array) -> tuple[Peaks, int]:
    """Of the ends that q misses and that are high enough to hold mass; and how many do."""
    q, heights = known.q, ends.values - known.log_z
    assert isinstance(q, StudentMixture)
    volume = q.factors.log_scales.max() + problem.dimension * settings.ROOMIEST
    is_missed = heights - q.logdensity(ends.points) > settings.UNSEEN
    is_missed &= heights + volume > np.log(settings.LEAST_LOSS)
    ends = ends._replace(values=np.where(is_missed, ends.values, -np.inf))

    def measured(point: Array, value: float) -> Peaks:
        """A few draws show whether a peak counts, for far less than a second look at it."""
        scales = conditional_scales(q.factors.whitening)[q.assign(point).distances.argmin(0)]
        scales = _narrowed(problem, point, value, scales)
        peak = gauge(problem, point.T, np.array([value]), scales)[0]
        return peak._replace(is_isolated=np.array([_has_new_mass(problem, known, peak, key)]))

    def measure(_: Problem, points: Array, values: Array, *__: Array) -> tuple[Peaks, int]:
        return join(*map(measured, points[:, :, None], values)), 0

    return record(problem, known, no_peaks(problem), ends, units(problem), measure)[:2]


def _narrowed(problem: Problem, point: Array, value: float, scales: Float[Array, "1 d"]) -> Array:
    """Scales within which the peak falls only a little, found more cheaply than `gauge` would."""
    for _ in settings.STRETCHES:
        sides = problem.values(point + np.hstack([np.diag(scales[0]), -np.diag(scales[0])]))[0]
        falls = value - sides.reshape(2, -1).max(0)
        if not (falls > settings.UNSEEN).any():
            break
        factors = np.maximum((2 * falls) ** -0.5, settings.CLOSE_UP)
        scales = scales * np.where(falls > settings.UNSEEN, factors, 1)
    return scales


def _has_new_mass(problem: Problem, known: Known, peak: Peaks, key: Array) -> bool:
    """Whether a few draws show mass that q misses. On a ridge, the Gaussian claims far too much."""
    if not peak.log_masses[0] > known.log_z + np.log(settings.LEAST_LOSS):
        return False
    shape = problem.dimension, settings.CHECKING_DRAWS * (problem.dimension + 4)
    normals = streams.normal(key, shape, np.float64)
    points = wrap(peak.points.T + peak.axes[0] @ normals, problem.periods)
    heights = problem.values(points)[0] - known.log_z
    is_missed = heights - known.q.logdensity(points) > settings.UNSEEN
    masses = np.exp(heights + (normals**2).sum(0) / 2 + peak.log_masses - peak.values)
    return bool(np.where(is_missed, masses, 0).mean() > settings.LEAST_LOSS)


def _with_peak(problem: Problem, ledger: Ledger, peak: Peaks) -> Ledger:
    log_masses = join(ledger.log_z + np.log(ledger.mixture.weights), peak.log_masses)
    weights = np.maximum(softmax(log_masses), settings.LEAST_WEIGHT)
    covariance = regularize(peak.axes @ peak.axes.mT, problem.chain_dtype)
    mixture = Mixture(weights, *join(ledger.mixture[1:], (peak.points, covariance)))
    needs = join(ledger.needs, np.minimum(weights[-1:] / settings.LEAST_LOSS, 1))
    return ledger._replace(mixture=mixture, needs=needs, log_z=logsumexp(log_masses))
