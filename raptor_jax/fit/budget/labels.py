"""Each draw's mode, at no cost in calls.

The draws themselves give the heights of p: on each component, and between two that touch. Those
are joined as in `warmup.modes`. The climbs that place the borders then run on the mixture.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, divide, label_maxima, normalize, one_hot, resample
from raptor_jax.fit import settings
from raptor_jax.fit.budget.meter import Density, Meter
from raptor_jax.fit.mixture.weighing import Weighted
from raptor_jax.fit.modes import Partition, Passes, join_components, place_borders, without_tips
from raptor_jax.fit.problem import Problem
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.space.periodic import offsets_from


def label(problem: Problem, q: StudentMixture, whole: Weighted) -> tuple[Int[Array, " n"], Array]:
    """Each draw's mode, named by a component, and the mass in doubt on each mode's borders."""
    rows = np.unique(resample(whole.weights**0.5, settings.LABELLED_DRAWS), return_counts=True)
    weights = normalize(whole.weights[rows[0]] ** 0.5 * rows[1])
    sample = Weighted(whole.points[:, rows[0]], whole.values[rows[0]], weights)
    responsibilities = q.assign(sample.points).responsibilities
    groups = _group(responsibilities, sample)

    density = Density(
        lambda x: [np.ones(x.shape[1], bool), q.logdensity(x)], lambda x: _gradients(q, x)
    )
    sizes = dataclasses.replace(problem.sizes, population=settings.LEAST_CLIMBS // 4)
    stand_in = Meter(density, problem.space, 0, np.inf).problem(problem.hints, sizes)
    votes, _ = place_borders(stand_in, q, groups, q.mixture.means.T, sample, responsibilities)
    partition = Partition(groups, votes)

    members = one_hot(groups, len(groups), np.float64)
    claims = members @ normalize(votes[:, None] * responsibilities)
    pieces = np.array_split(whole.points, -(-len(whole.weights) // settings.ROUND_DRAWS), axis=1)
    modes = np.concatenate([partition.mode_of(q.assign(x).responsibilities) for x in pieces])
    return modes, (claims * (1 - claims)) @ weights


def _group(responsibilities: Float[Array, "K n"], sample: Weighted) -> Int[Array, " K"]:
    """A summit is a component's highest draw, and a pass is judged from the draws on a border.

    Across a Gaussian ridge, log p has a mean that lies its own variance below the top. So neither
    noise nor dimension makes a pass look too low, or a summit too high.
    """
    overlaps = (responsibilities * sample.weights) @ responsibilities.T
    claims = normalize(responsibilities ** (1 + settings.PASS_SHARPNESS / len(sample.points)))
    shares, values = claims * sample.weights, sample.values - sample.weights @ sample.values
    shared = shares @ claims.T
    means, squares = (divide((shares * values**power) @ claims.T, shared) for power in (1, 2))
    counts = divide(shared**2, shares**2 @ claims.T**2)
    errors = settings.SURE * np.sqrt(divide(len(sample.points) / 2, counts))
    passes = means + np.minimum(squares - means**2, (len(sample.points) - 1) / 2) + errors
    summits = np.maximum(label_maxima(claims.argmax(0), len(claims), values), np.diag(means))

    masses = overlaps.sum(1)
    is_touching = overlaps > settings.TOUCH * np.minimum(masses[:, None], masses)
    left, right = np.nonzero(np.triu(is_touching, 1))
    # Of equal passes, the first to be crossed is between the components that share the most.
    order = np.argsort(-overlaps[left, right])
    left, right = left[order], right[order]
    lower = np.minimum(summits[left], summits[right])
    heights = np.minimum(passes[left, right], lower)
    return without_tips(join_components(summits, Passes(left, right, heights), overlaps), overlaps)


def _gradients(q: StudentMixture, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
    distances, responsibilities, _ = q.assign(points)
    pulls = responsibilities * (q.freedom + len(points)) / (q.freedom + distances)
    precisions = q.factors.whitening.mT @ q.factors.whitening
    offsets = offsets_from(q.mixture.means, points, q.periods)
    return -np.einsum("kdn,kn->dn", precisions @ offsets, pulls)
