"""Patches for the tails that the fitted mixture misses.

Chains seldom reach the tip of a curved tail, so EM cannot learn it, and so chains seldom reach it.
Patches need no chains. Each component sends out a scout, which wanders to where p / q is large.
There a new component is made from the curvature, and sends out a scout in its turn. So the mixture
follows a tail until its mass is too small to matter.
"""

import numpy as np
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, join, logsumexp, one_hot, take
from raptor_jax.mixture.factors import factorize
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.mixture.online import regularize
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.samplers.jumping import proposal_weights
from raptor_jax.space.periodic import wrap
from raptor_jax.warmup.atlas import Atlas, Components, with_weights
from raptor_jax.warmup.curvature import conditional_scales, measure_slope
from raptor_jax.warmup.grouping import group_sums
from raptor_jax.warmup.problem import Problem, resample
from raptor_jax.warmup.refit import Draws
from raptor_jax.warmup.weighing import rough_log_evidence

_MAX_ROUNDS = 16
_MAX_PER_ROUND = 4
_TRIP = 3  # rounds before the scouts start again, since they can stray or stall
_LEAST_MASS, _MOST_MASS = 5e-7, 0.01
# A patch needs log p / q above these: with the mixture's weights, and with the flattened ones.
_SHORTFALLS = np.array([2.0, 0.5])
# A hole has some mass, and a chain that enters it waits a thousand jumps to leave.
_HOLE_DEPTH, _HOLE_MASS = 7.0, 1e-5
_MOST_SLOTS = 64


def patch(problem: Problem, atlas: Atlas, draws: Draws, key: Array, size: int) -> tuple[Atlas, int]:
    """Add patches to a weighed atlas; also returns its number of slots. It cannot be traced.

    More slots than `size` cost a compilation and slow every step, so only a hole gets them.
    """
    may_grow = problem.num_components is None and problem.effort >= 0.5 and 4 < size < _MOST_SLOTS
    log_z = rough_log_evidence(atlas.student(problem), draws)
    scouts = homes = _worst_draws(atlas.student(problem), draws)
    num_dry = 0
    # Scouts get longer to find something if a mode needed several components: it may be curved.
    patience = 2 if len(set(atlas.components.groups)) == len(scouts) else 6
    for number in range(_MAX_ROUNDS):
        components, q = atlas.components, atlas.student(problem)
        is_full = len(scouts) == size
        if (is_full and not may_grow) or num_dry >= (_TRIP if is_full else patience):
            break
        if number % _TRIP == 0:
            scouts = homes
        scouts, values, scores, has_hole, cost = _scout(
            problem, q, scouts, log_z, streams.fold(key, number)
        )
        if is_full and has_hole:
            size, may_grow = _MOST_SLOTS, False
        chosen = _far_apart(q, scouts, scores)[: min(size - len(scouts), _MAX_PER_ROUND)]
        num_dry += 1
        if len(chosen):
            parents = take(components, chosen)
            patches, calls = _patches(problem, parents, scouts[chosen], values[chosen], log_z)
            components, cost = _with_patches(components, patches), cost + calls
            scouts, homes = (join(points, patches.mixture.means) for points in (scouts, homes))
            num_dry = 0 if len(patches.groups) else num_dry
        atlas = atlas._replace(components=components, cost=atlas.cost + cost)
    return atlas, size


def _worst_draws(q: StudentMixture, draws: Draws) -> Float[Array, "K d"]:
    """Each component's draw with the largest p / q, or its mean if it has none."""
    terms = q.terms(q.distances(draws.points))
    is_own = one_hot(terms.argmax(0), len(terms), bool)
    worst = np.where(is_own, (draws.values - logsumexp(terms))[None], -np.inf).argmax(1)
    return np.where(is_own.any(1, keepdims=True), draws.points.T[worst], q.mixture.means)


def _scout(
    problem: Problem, q: StudentMixture, scouts: Float[Array, "K d"], log_z: Array, key: Array
) -> tuple[Float[Array, "K d"], Array, Array, bool, int]:
    """Move each scout to the best of some draws about it.

    Returns the scouts, their log densities, their scores, whether any is in a hole, and the calls
    made. A score is minus infinity unless the place needs a patch.
    """
    weights = q.mixture.weights
    labels = resample(np.ones(len(scouts)), max(8 * problem.population, len(scouts)))
    cloud = q._replace(mixture=q.mixture._replace(means=scouts), freedom=np.float64(6))
    points = cloud.draw(key, labels)[0]
    values, cost = problem.values(points)

    terms, heights = q.terms(q.distances(points)), values - log_z
    flattened = terms + np.log(proposal_weights(weights) / weights)[:, None]
    shortfalls = heights - np.stack([logsumexp(terms), logsumexp(flattened)])
    log_masses = heights + _log_volumes(q.factors.log_scales, len(points))[labels]
    # Between equal shortfalls, the lower point leads further out.
    scores = np.where(log_masses > np.log(_LEAST_MASS), shortfalls[0] - 0.2 * heights, -np.inf)
    best = np.where(one_hot(labels, len(scouts), bool), scores[None], -np.inf).argmax(1)
    is_moved = np.isfinite(scores[best]) & (labels[best] == np.arange(len(scouts)))
    is_needed = is_moved & (shortfalls[:, best] > _SHORTFALLS[:, None]).all(0)
    scouts = np.where(is_moved[:, None], points.T[best], q.mixture.means)
    is_hole = (
        is_needed & (shortfalls[1, best] > _HOLE_DEPTH) & (log_masses[best] > np.log(_HOLE_MASS))
    )
    return scouts, values[best], np.where(is_needed, scores[best], -np.inf), is_hole.any(), cost


def _far_apart(q: StudentMixture, scouts: Float[Array, "K d"], scores: Array) -> Array:
    """The indices of the scouts that need a patch, best first, less those near a better one."""
    chosen: list[int] = []
    for index in np.argsort(-scores)[: np.isfinite(scores).sum()]:
        gaps = q.factors.whitening[index] @ wrap((scouts[chosen] - scouts[index]).T, q.periods)
        if ((gaps**2).sum(0) > 9 + 2 * len(gaps)).all():
            chosen.append(index)
    return np.array(chosen, int)


def _patches(
    problem: Problem, parents: Components, points: Array, values: Array, log_z: Array
) -> tuple[Components, Array]:
    """A component near each point, in its parent's mode; also returns the calls made."""
    whitening = factorize(parents.mixture.covariances).whitening
    found, cost = measure_slope(problem, points, values, conditional_scales(whitening))
    # A straight tail has no curvature to stop a patch: keep it within four times its parent.
    precisions = found.whitening.mT @ found.whitening + whitening.mT @ whitening / 4**2
    roots = factorize(precisions).whitening
    covariances = regularize(roots.mT @ roots, problem.space.lower.dtype)
    log_masses = found.values + _log_volumes(factorize(covariances).log_scales, problem.dimension)
    weights = np.clip(np.exp(log_masses - log_z), _LEAST_MASS, _MOST_MASS)
    means = wrap(found.points.T, problem.periods).T
    mixture = Mixture(weights, means, covariances)
    patches = Components(mixture, log_masses, parents.groups, parents.steps, means, found.values)
    return take(patches, np.flatnonzero(np.isfinite(log_masses))), cost


def _with_patches(components: Components, patches: Components) -> Components:
    """Each mode keeps its weight."""
    whole = join(components, patches)
    old = join(components.mixture.weights, 0 * patches.mixture.weights)
    new = whole.mixture.weights
    return with_weights(whole, new * group_sums(whole.groups, old) / group_sums(whole.groups, new))


def _log_volumes(log_scales: Array, dimension: int) -> Array:
    return log_scales + dimension / 2 * np.log(2 * np.pi)
