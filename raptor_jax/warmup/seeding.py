"""The first components and chains, from what the search found."""

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, diagonal_matrices, join, normalize, softmax
from raptor_jax.base.checks import MAX_COMPONENTS
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.mixture.online import regularize
from raptor_jax.moves.geometry import max_freedom
from raptor_jax.samplers.jumping import first_tuning
from raptor_jax.space.periodic import wrap
from raptor_jax.warmup.atlas import (
    Atlas,
    Components,
    choose_size,
    keep_components,
    steps_of,
    with_weights,
)
from raptor_jax.warmup.curvature import Peaks
from raptor_jax.warmup.peaks import NEGLIGIBLE, whiten
from raptor_jax.warmup.problem import Problem, resample
from raptor_jax.warmup.search import Findings


def allocation(log_masses: Array) -> Array:
    """Shares of the chains while components are fitted: small modes need nearly as many."""
    return softmax(log_masses / 6)


def seed(problem: Problem, key: Array, findings: Findings) -> tuple[Atlas, int, Array]:
    """The first atlas, its number of slots, and the share of mass in peaks that got none."""
    xp, peaks, d = problem.xp, findings.survey.peaks, problem.dimension
    masses = softmax(peaks.log_masses)
    rank = xp.arange(len(masses))
    # Rough masses deserve a wide margin, but not at the price of hundreds of components.
    tail = xp.cumsum(masses[::-1])[::-1]
    keep = (peaks.log_masses > peaks.log_masses[0] - NEGLIGIBLE) & ((rank < 10) | (tail > 1e-5))
    limit = problem.num_components or MAX_COMPONENTS
    keep &= rank < limit
    left_out = xp.where(keep | ~peaks.is_firm, 0, masses).sum()

    strays, background, log_mass = _background(problem, findings)
    has_background = (keep.sum() < limit) & (strays.sum() >= problem.population // 8)
    has_background &= log_mass > peaks.log_masses[0] - NEGLIGIBLE
    weights = normalize(xp.where(keep, allocation(peaks.log_masses), 0))
    share = xp.where(
        has_background, strays.mean() / (1 + (keep & peaks.is_firm).sum() / 8), 0
    ).astype(weights.dtype)

    covariances = regularize(peaks.axes @ peaks.axes.mT, problem.space.lower.dtype)
    means = wrap(peaks.points.T, problem.periods).T
    mixture = join(Mixture(weights * (1 - share), means, covariances), background)
    tuning = first_tuning(len(masses) + 1, d, problem.dtype)
    best = xp.where(strays, findings.walker_values, -np.inf).argmax()[None]
    components = Components(
        mixture._replace(weights=join(mixture.weights[:-1], share[None])),
        join(peaks.log_masses, peaks.log_masses[:1] - NEGLIGIBLE / 2),
        xp.arange(len(masses) + 1),
        xp.asarray(steps_of(tuning)),
        join(peaks.points, findings.walkers.T[best]),
        join(peaks.values, findings.walker_values[best]),
    )
    size = choose_size(problem, 0 if problem.is_traced else int(keep.sum() + has_background))
    components = keep_components(components, join(keep, has_background[None]), size)
    freedom = xp.asarray(max_freedom(d), problem.dtype)
    shares, leapfrogs, stride = map(xp.asarray, (tuning.shares, tuning.num_leapfrogs, np.int32(1)))
    cost = findings.survey.cost + problem.population
    atlas = Atlas(components, shares, leapfrogs, freedom, stride, findings.walkers, None, cost)

    # Chains start at draws from their component if those are plausible, else at its anchor.
    labels = resample(components.mixture.weights, problem.population)
    points, _, _ = atlas.student(problem).draw(streams.fold(key, 0), labels)
    values, _ = problem.values(points)
    is_plausible = values > components.anchor_values[labels] - 2 * d - 10
    points = xp.where(is_plausible[None], points, components.anchors[labels].T)
    values = xp.where(is_plausible, values, components.anchor_values[labels])
    is_stray = has_background & (labels == keep.sum())
    index = resample(strays.astype(problem.dtype), problem.population)
    index = index[np.argsort(np.arange(problem.population) * streams.GOLDEN % 2**32)]
    points = xp.where(is_stray[None], findings.walkers[:, index], points)
    values = xp.where(is_stray, findings.walker_values[index], values)
    components = with_weights(components, normalize(components.mixture.weights))
    return atlas._replace(components=components, points=points, values=values), size, left_out


def _background(problem: Problem, findings: Findings) -> tuple[Array, Mixture, Array]:
    """The better of the cooled walkers that no peak accounts for, and one wide component on them.

    On ridges, shells and funnels these hold the mass, and the peaks mislead. Also returns the log
    of the most mass that they can stand for.
    """
    xp, d, values = problem.xp, problem.dimension, findings.walker_values
    peaks: Peaks = findings.survey.peaks
    distances = (whiten(problem, peaks, findings.walkers) ** 2).sum(1)
    is_near = (distances < d + 5 * d**0.5 + 5) & xp.isfinite(peaks.log_masses)[:, None]
    strays = ~is_near.any(0) & xp.isfinite(values) & (values >= xp.sort(values)[len(values) // 3])

    shares = normalize(strays.astype(problem.dtype))[None]
    points = xp.where(strays[None], wrap(findings.walkers, problem.periods), 0)
    mean = (shares * points).sum(1)
    spread = 1.25 * (shares * abs(points - mean[:, None])).sum(1)
    variances = xp.where(spread > 0, spread**2, 1)
    height = xp.where(strays, values, -np.inf).max()
    log_mass = height + (xp.log(2 * np.pi * variances) + 1).sum() / 2
    covariances = diagonal_matrices(variances[None])
    return strays, Mixture(xp.ones(1, problem.dtype), mean[None], covariances), log_mass
