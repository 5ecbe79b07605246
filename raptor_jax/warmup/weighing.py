"""Comparing the target with q, for the masses of the modes and for what q misses."""

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, join, logsumexp, namespace, normalize, one_hot, softmax
from raptor_jax.mixture.bridge import Ratios, bridge
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.warmup import rounds
from raptor_jax.warmup.atlas import (
    Atlas,
    is_crowded,
    keep_components,
    with_weights,
)
from raptor_jax.warmup.curvature import Peaks
from raptor_jax.warmup.grouping import group_components, group_sums, join_slopes
from raptor_jax.warmup.improving import emphasis_of
from raptor_jax.warmup.problem import Problem, resample
from raptor_jax.warmup.refit import Draws
from raptor_jax.warmup.rounds import Run


def weigh(problem: Problem, atlas: Atlas, run: Run, key: Array) -> tuple[Atlas, Array]:
    """Give the modes their true weights, and their share of the chains.

    Also returns a population of the points where the mixture falls furthest short.
    """
    xp, draws, q = problem.xp, run.draws, atlas.student(problem)
    components, weights = atlas.components, q.mixture.weights
    terms = q.terms(q.distances(draws.points))
    shares = softmax(terms) * draws.weights[None]
    emphasized = shares * emphasis_of(components)[:, None]
    groups = group_components(normalize(emphasized), draws.values)
    count = max(round(4096 * min(problem.effort, 1)), 256)
    ratios, labels, points, cost = propose(problem, q, key, count)

    chain_ratios = draws.values - logsumexp(terms)
    is_drawn = ~xp.isnan(ratios)
    ratios = xp.where(is_drawn, ratios, -np.inf)
    if is_crowded(problem, atlas):
        # Each mode has few draws, and one chain in a mode with no component would swamp the rest.
        log_z, log_masses = np.full(len(groups), np.median(chain_ratios)), components.log_masses
    else:
        members = one_hot(groups, len(groups), problem.dtype)
        if not problem.is_traced:
            members = members[members.any(1)]
        sparse = slice(None, None, 2)
        log_z = members.T @ bridge(
            Ratios(chain_ratios[sparse], members @ shares[:, sparse]),
            Ratios(ratios, xp.where(is_drawn[None], members[:, labels], 0)),
        )
        is_visited = group_sums(groups, emphasized.sum(1)) >= 4
        log_masses = xp.where(is_visited, log_z + xp.log(weights), components.log_masses)
    masses = softmax(xp.where(weights > 0, log_masses, -np.inf))
    groups, calls = join_slopes(problem, q, groups, emphasized, draws.values)
    components = with_weights(components._replace(groups=groups), masses)
    atlas = rounds.deal(
        problem,
        atlas,
        components,
        masses,
        draws,
        emphasized,
        streams.uniform(key, (1,), problem.dtype)[0],
    )
    components = keep_components(components, group_sums(groups, masses) > 1e-5, len(groups))

    excess = join(chain_ratios - log_z[shares.argmax(0)], ratios - log_z[labels])
    outliers = join(draws.points.T, points.T)[xp.argsort(-excess)[: 4 * problem.population : 4]].T
    return atlas._replace(components=components, cost=atlas.cost + cost + calls), outliers


def rough_log_evidence(q: StudentMixture, draws: Draws) -> Array:
    """The usual log p - log q at the chains' draws."""
    return namespace(draws).median(draws.values[::8] - q.logdensity(draws.points[:, ::8]))


def uncovered(problem: Problem, peaks: Peaks, q: StudentMixture, draws: Draws) -> Array:
    """The share of the mass in firm peaks that q all but misses."""
    xp = problem.xp
    log_z = rough_log_evidence(q, draws)
    excess = peaks.values - q.logdensity(peaks.points.T) - log_z
    is_missed = peaks.is_firm & (excess > 10 + problem.dimension / 2)
    return 1 - softmax(join(log_z[None], xp.where(is_missed, peaks.log_masses, -np.inf)))[0]


def propose(problem: Problem, q: StudentMixture, key: Array, count: int) -> tuple:
    """Draws from q: log ratios as in `Notes`, components, positions, and the calls made."""
    xp = problem.xp
    offset = streams.uniform(streams.fold(key, 0), (1,), problem.dtype)[0]
    labels = resample(q.mixture.weights, count, offset)
    points, is_drawn, is_inside = q.draw(streams.fold(key, 1), labels)
    values, cost = problem.values(points)
    ratios = xp.where(is_inside, values - q.logdensity(points), -np.inf)
    return xp.where(is_drawn, ratios, np.nan), labels, points, cost
