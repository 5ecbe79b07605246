"""A round of the fit: weigh all the draws so far, cool, refit, prune and grow.

A draw weighs p over the density of all the draws together, as in adaptive multiple importance
sampling (Cornuet, Marin, Mira and Robert, 2012). These weights only teach the mixture. They would
bias an answer, since the later proposals were fitted to the earlier draws.
"""

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, finite_or_lowest, join, logsumexp, normalize, take
from raptor_jax.fit import settings
from raptor_jax.fit.annealing import cool
from raptor_jax.fit.budget.ledger import Ledger
from raptor_jax.fit.mixture import growth
from raptor_jax.fit.mixture.refit import regress
from raptor_jax.fit.mixture.state import Components
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.weighted import Weighted, normalized
from raptor_jax.mixture.gaussian import Mixture


def allocation(ledger: Ledger) -> Array:
    """Each component's share of a round. Most go where q was last seen to fall short."""
    power = settings.WORK_POWERS[int(ledger.tempering.beta == 1)]
    return normalize(normalize(ledger.mixture.weights**power) + settings.NEED * ledger.needs)


def settle(problem: Problem, ledger: Ledger) -> Ledger:
    """Bring the totals up to date with the newest draws and proposals."""
    draws, done = ledger.draws, ledger.num_settled
    totals, first_new = draws.log_totals.copy(), np.searchsorted(draws.proposals, done)
    for number, (mixture, count, _) in enumerate(ledger.proposals):
        rows = slice(first_new if number < done else 0, None)
        log_q = ledger.student(problem, mixture).logdensity(draws.points[rows].T)
        totals[rows] = np.logaddexp(totals[rows], np.log(count) + log_q)
    return ledger._replace(draws=draws._replace(log_totals=totals), num_settled=number + 1)


def log_weights_of(problem: Problem, ledger: Ledger) -> tuple[Array, Array]:
    """The tempered log densities, and log weights that sum to that target's integral."""
    draws = ledger.draws
    values = ledger.tempering.apply(problem.space, draws.points.T, finite_or_lowest(draws.values))
    return values, values - draws.log_totals


def _capped(log_weights: Array) -> Array:
    """One draw in a deep hole must not silence all the others."""
    finite = np.sort(log_weights[np.isfinite(log_weights)])
    return np.minimum(log_weights, finite[-min(settings.TIED_DRAWS, len(finite))])


def cooled(problem: Problem, ledger: Ledger, stages_left: int) -> Ledger:
    """Beta rises for as long as the draws keep the effective size of a round."""
    (points, values, *_), log_weights = ledger.draws, _capped(log_weights_of(problem, ledger)[1])
    size = np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights))
    kept = np.clip(ledger.proposals[-1].num_draws / size, settings.KEPT_SIZE, settings.MOST_KEPT)
    stage = ledger.tempering, points.T, values, log_weights, np.int32(max(stages_left, 1))
    return ledger._replace(tempering=cool(problem.space, *stage, kept)[0])


def thinned(problem: Problem, ledger: Ledger, key: Array) -> tuple[Weighted, Array, float]:
    """The draws that matter to p or to the last proposal, the log totals there, and log Z."""
    draws, (values, log_weights) = ledger.draws, log_weights_of(problem, ledger)
    whole, log_z = normalized(draws.points.T, values, _capped(log_weights))
    last = ledger.student(problem, ledger.proposals[-1].mixture)
    stakes = whole.weights + np.exp(last.logdensity(whole.points) - draws.log_totals)
    chances = np.minimum(stakes * settings.FITTED_ROUNDS * ledger.proposals[-1].num_draws, 1)
    kept = np.flatnonzero(streams.uniform(key, chances.shape, np.float64) < chances)
    weights = normalize(whole.weights[kept] / chances[kept])
    sample = Weighted(whole.points[:, kept], whole.values[kept], weights)
    return sample, draws.log_totals[kept] + np.log(chances[kept]), log_z


def improve(problem: Problem, ledger: Ledger, key: Array, least: float) -> Ledger:
    """Refit, prune and grow, and note where the old mixture was caught out."""
    sample, log_totals, log_z = thinned(problem, ledger, key)
    q, dtype = ledger.student(problem), problem.chain_dtype
    assignment = q.assign(sample.points)
    surprises = np.minimum(growth.ratios_at(sample.values, assignment.log_q), settings.DEEP**2)

    q, assignment = regress(q, assignment, sample, log_totals, dtype, 1)
    ratios = growth.ratios_at(sample.values, assignment.log_q) * settings.HOLE_EMPHASIS
    components, shares = Components(*q.mixture, q.mixture.weights), assignment.responsibilities
    shrinkage = np.exp(-settings.BUDGET_SHRINKAGE / problem.dimension**0.5)
    children, _, savings = growth.offspring(
        components, shares, sample.points, sample.weights, ratios, shrinkage
    )
    room = problem.sizes.slots(1)
    keep, is_born = growth.select(shares, sample.weights, ratios, savings, room, least)
    family = take(join(components, children), join(keep, is_born))
    q = ledger.student(problem, Mixture(normalize(family.weights), *family[1:3]))

    q, assignment = regress(
        q, q.assign(sample.points), sample, log_totals, dtype, settings.EM_ITERATIONS
    )
    costs = sample.weights * growth.depth(settings.HOLE_EMPHASIS * surprises)
    needs = assignment.responsibilities @ costs / (costs.sum() + settings.HALF_NEED)
    return ledger._replace(mixture=q.mixture, needs=needs, log_z=log_z)
