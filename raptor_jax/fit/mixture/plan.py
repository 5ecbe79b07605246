"""Fitting a Student-t mixture: anneal, search, refit, tune, label.

Each stage is a pure function of arrays, so the same code runs on the host and under `jax.jit`.
"""

from typing import NamedTuple

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, repeat, take, when
from raptor_jax.fit.labelling.modes import find_modes
from raptor_jax.fit.mixture.exploring import propose
from raptor_jax.fit.mixture.freezing import freeze
from raptor_jax.fit.mixture.rounds import no_sample, run_rounds
from raptor_jax.fit.mixture.seeding import add_peaks, first_fit, has_lost_peaks, with_neck
from raptor_jax.fit.mixture.state import Fit, padded_rows
from raptor_jax.fit.outcome import Frozen, take_notes
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.peaks import Known, left_out
from raptor_jax.fit.search.starts import Probe
from raptor_jax.fit.search.survey import Survey, search
from raptor_jax.fit.weighted import Weighted
from raptor_jax.samplers.jumping import proposal_weights


class _Found(NamedTuple):
    fit: Fit
    sample: Weighted
    survey: Survey
    is_open: Array
    """Whether the mixture needs more rounds."""


def fit_mixture(
    problem: Problem, key: Array, probe: Probe, num_chains: int, given: Survey | None = None
) -> tuple[Frozen, Survey]:
    """The search runs after annealing, unless it is `given`."""
    xp, keys = problem.xp, [streams.fold(key, index) for index in range(2, 5)]

    def climb(found: _Found) -> _Found:
        fit, count = found.fit, problem.population // 2
        known = Known(fit.student(problem), fit.log_z)
        seeds = xp.concatenate([probe.points[:, :1], fit.particles.positions.T], 1)
        seeds = seeds[:, np.arange(count) * seeds.shape[1] // count]
        survey = given or search(problem, keys[0], known, Survey.of(problem), seeds)
        return found._replace(fit=fit._replace(cost=fit.cost + survey.cost), survey=survey)

    def turn(number: Array, found: _Found) -> _Found:
        def fitted(found: _Found) -> _Found:
            own = streams.fold(key, xp.where(number < 2, number, 5))
            fit, sample = run_rounds(problem, found.fit, own, number == 0, found.is_open)
            return found._replace(fit=fit, sample=sample)

        found = when(number == 0, climb, when(found.is_open, fitted, found))
        fit, peaks = found.fit, found.survey.peaks
        is_open = (number == 0) | ((number == 1) & has_lost_peaks(problem, fit, peaks))
        fit = when(is_open, lambda x: add_peaks(problem, *with_neck(problem, x, peaks)), fit)
        return found._replace(fit=fit, is_open=is_open)

    # Find, then fit, as turns of one loop.
    # 0. Sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006) follows the mass, and multistart
    #    L-BFGS (Boender and Rinnooy Kan, 1987) finds the narrow peaks that it drains.
    # 1. Importance-weighted EM (Cappé and others, 2008), with a new component wherever p / q is
    #    high (Arenz, Zhong and Neumann, 2020).
    # 2. The same again, if a component that covered two peaks has shrunk onto one of them.
    fit, survey = first_fit(problem, probe), Survey.of(problem)
    start = _Found(fit, no_sample(problem, fit), survey, xp.ones((), bool))
    fit, sample, survey, _ = repeat(3, turn, start)

    # Tune, on the last weighted sample, which also deals out the chains.
    fit, state, stride = freeze(problem, fit, sample, keys[1], num_chains)

    # Label. Modes are basins of p, merged by persistence (Chazal and others, 2013).
    q = fit.student(problem)
    lost = left_out(problem, survey.peaks, Known(q, fit.log_z))
    q = q.weighted(proposal_weights(q.weights))
    partition, labelling = find_modes(q, sample, problem, fit.log_z)
    partition = take(partition, padded_rows(problem, q.weights))

    # Draws from q, for bridge sampling (Meng and Wong, 1996).
    points, is_drawn, is_inside = propose(problem, q, keys[2], problem.sizes.evidence_draws)
    values, drawing = problem.values(points)
    ratios = xp.where(is_inside, values, -np.inf) - xp.where(is_drawn, q.logdensity(points), np.nan)
    typical = fit.particles.positions.T, fit.particles.values
    notes, checking = take_notes(problem, probe, survey, lost, *typical)
    cost = fit.cost + labelling + drawing + checking
    return Frozen(state, stride, partition, ratios, notes, cost), survey
