"""Weights under which all the draws together estimate the target.

Each proposal depends only on the draws before it, so its own draws, weighted by p / q, give an
unbiased estimate, and so does any average of those estimates. An early proposal may have holes, so
its weights are truncated (Ionides, 2008). The last proposal's draws make up what that loses.
They also set the terms of the average, which leaves a bias of the order of one over their number.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, finite_or_lowest, logsumexp, normalize, one_hot, resample
from raptor_jax.fit import settings
from raptor_jax.fit.budget import rounds
from raptor_jax.fit.budget.ledger import Ledger
from raptor_jax.fit.budget.meter import stand_in
from raptor_jax.fit.labelling.islands import by_island
from raptor_jax.fit.labelling.modes import find_modes
from raptor_jax.fit.outcome import Notes
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.starts import Probe
from raptor_jax.fit.settings import Budget
from raptor_jax.fit.weighted import Weighted
from raptor_jax.mixture.student import StudentMixture


class Answer(NamedTuple):
    """What the ledger's draws say."""

    weights: Float[Array, " n"]
    """They sum to one."""
    modes: Int[Array, " n"]
    borders: Float[Array, " K"]
    """By the name of each mode, the mass that it shares with others."""
    log_z: Float[Array, ""]
    unseen: Float[Array, ""]
    """The share of the mass that stands far above the last proposal: a guide to what is unseen."""
    notes: Notes


def conclude(problem: Problem, budget: Budget, ledger: Ledger, probe: Probe) -> Answer:
    weights, log_z, unseen = weigh_all(problem, ledger)
    modes, rows = np.zeros(len(weights), int), np.flatnonzero(weights)
    sample = Weighted(ledger.draws.points[rows].T, ledger.draws.values[rows], weights[rows])
    modes[rows], borders = _label(problem, ledger.student(problem), sample)
    if not np.isfinite(ledger.draws.values).all():
        modes[rows] = by_island(ledger.student(problem), sample, modes[rows])
    untried, is_cut, is_flat, num_climbs, num_dry, num_finds, *_ = ledger.search
    is_short = num_dry < budget.dry_climbs(num_finds) or untried.size > 0
    notes = Notes(0.0, is_short, is_flat, probe.is_blank, num_climbs, num_dry, is_cut)
    return Answer(weights, modes, borders, log_z, unseen, Notes._make(map(np.asarray, notes)))


def _label(problem: Problem, q: StudentMixture, whole: Weighted) -> tuple[Int[Array, " n"], Array]:
    """Each draw's mode, and the mass that is contested on each mode's borders, at no calls."""
    rows = np.unique(resample(whole.weights**0.5, settings.LABELLED_DRAWS), return_counts=True)
    weights = normalize(whole.weights[rows[0]] ** 0.5 * rows[1])
    sample = Weighted(whole.points[:, rows[0]], whole.values[rows[0]], weights)
    partition = find_modes(q, sample, stand_in(problem, q))[0]

    members = one_hot(partition.groups, len(q.weights), np.float64)
    claims = members @ normalize(partition.votes[:, None] * q.responsibilities(sample.points))
    pieces = np.array_split(whole.points, -(-len(whole.weights) // settings.ROUND_DRAWS), axis=1)
    modes = np.concatenate([partition.mode_of(q.responsibilities(x)) for x in pieces])
    return modes, (claims * (1 - claims)) @ weights


def weigh_all(problem: Problem, ledger: Ledger) -> tuple[Float[Array, " n"], Array, Array]:
    """The weights, log Z, and `Answer.unseen`."""
    draws, (*earlier, last), cap = ledger.draws, ledger.proposals, settings.TRUNCATION
    values = finite_or_lowest(draws.values)
    rows = np.flatnonzero((draws.proposals == len(earlier)) & np.isfinite(values))
    if not len(rows):  # the fit has failed, and only its own weights are left
        log_weights = values - rounds.settle(problem, ledger).draws.log_totals
        return np.exp(log_weights - logsumexp(log_weights)), logsumexp(log_weights), np.ones(())
    log_z = logsumexp((values - draws.log_own)[rows]) - np.log(last.num_draws)
    ratios = np.exp(np.minimum(values - draws.log_own - log_z, np.log(last.num_draws)))
    masses, points = ratios[rows] / last.num_draws, draws.points[rows].T

    # A proposal counts by its effective size, which the last draws tell without favour.
    sizes, remainders = np.zeros(len(earlier) + 1), np.zeros(len(rows))
    late, middle = 0.0, draws.proposals[len(values) // 2]
    sizes[-1] = last.num_draws / (masses @ np.minimum(ratios[rows], cap))
    for number, (mixture, count, beta) in enumerate(earlier):
        if beta == 1:
            own = np.exp(values[rows] - log_z - ledger.student(problem, mixture).logdensity(points))
            lost = 1 - np.minimum(cap / own, 1)
            sizes[number] = count * (1 - masses @ lost) ** 4 / (masses @ np.minimum(own, cap))
            remainders += sizes[number] * lost
            late = masses @ lost if number == middle else late

    counts = np.array([proposal.num_draws for proposal in ledger.proposals])
    weights = (sizes / counts)[draws.proposals] * np.minimum(ratios, cap)
    weights[rows] = masses * (sizes[-1] + remainders)
    unseen = masses @ np.maximum(1 - settings.UNSEEN_RATIO / ratios[rows], 0)
    unseen = np.maximum(unseen, settings.LATE_UNSEEN * late)
    return normalize(weights), log_z + np.log(weights.sum() / sizes.sum()), unseen
