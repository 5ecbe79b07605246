"""The whole run within a budget, as steps from one ledger to the next.

The stages are those of `fit.plan`: anneal, climb, fit. A frozen mixture then takes the calls
that are left. Each step depends only on the ledger and the budget, so a run can stop after any of
them, and go on later under a larger budget.
"""

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, normalize, resample
from raptor_jax.fit import settings
from raptor_jax.fit.budget import rounds
from raptor_jax.fit.budget.drawing import draw, no_draws
from raptor_jax.fit.budget.ledger import Ledger, Search
from raptor_jax.fit.budget.meter import Meter
from raptor_jax.fit.budget.searching import search_round
from raptor_jax.fit.mixture.seeding import first_guess
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.settings import Budget
from raptor_jax.fit.tails import cut_off, flat_directions
from raptor_jax.fit.warm.carrying import carry, moved_mixture, serves
from raptor_jax.fit.warm.earlier import WarmStart

_NO_MASS = -1e300  # a log Z that any peak outweighs


def begin(problem: Problem, budget: Budget, spent: int) -> Ledger:
    (tempering, mixture), no = first_guess(problem), np.zeros(problem.dimension, bool)
    start = no_draws(problem.dimension), (), mixture, np.zeros(1), tempering
    return Ledger(*start, Search(problem.hints.starts, no, no), _NO_MASS, spent, spent, budget.cap)


def begin_warm(problem: Problem, meter: Meter, budget: Budget, warm: WarmStart) -> Ledger:
    """From the old mixture, carried over, with no annealing; or afresh, if it does not serve."""
    ledger = begin(problem, budget, meter.spent)
    if warm.anchors is not None and warm.mixture is not None:
        meter.limit = meter.spent + int(settings.WARM_SHARE * budget.calls)
        if meter.spent + warm.anchors.values.size <= meter.limit:
            carried = carry(problem, warm.anchors)[0]
            if serves(warm.anchors, carried, problem.periods):
                mixture = moved_mixture(warm.mixture, warm.anchors, carried, problem.periods)
                tempering, needs = (
                    ledger.tempering._replace(beta=np.float64(1)),
                    0 * mixture.weights,
                )
                return ledger._replace(
                    mixture=mixture, needs=needs, tempering=tempering, spent=meter.spent
                )
    return begin(problem.with_starts(warm.starts[:, : settings.CLIMBS]), budget, meter.spent)


def extend(problem: Problem, budget: Budget, ledger: Ledger) -> Ledger:
    """The ledger from which to go on under a new budget."""
    if budget.cap < settings.FRESH_START * ledger.first_cap:
        return ledger
    (tempering, mixture), (weights, means, _) = first_guess(problem), ledger.mixture
    untried = np.hstack([problem.hints.starts, means[weights > settings.LEAST_LOSS].T])
    ledger = ledger._replace(search=ledger.search._replace(untried=untried))
    ledger = ledger._replace(mixture=mixture, needs=np.zeros(1), tempering=tempering)
    return ledger._replace(first_spent=ledger.spent, first_cap=budget.cap, is_frozen=False)


def next_stage(problem: Problem, budget: Budget, ledger: Ledger) -> str | None:
    """`None` at the end, which comes early if the density is finite nowhere."""
    share, record = ledger.spent / budget.calls, ledger.search
    if share >= 1 or len(ledger.draws.values) > settings.MOST_DRAWS * budget.calls:
        return None
    if ledger.proposals and not np.isfinite(ledger.draws.values).any():
        is_early = share < settings.SEARCH_END and not record.num_climbs
        if is_early and record.untried.size:
            return "searching"
        return "annealing" if share < settings.FIT_END else None
    if ledger.tempering.beta < 1:
        return "annealing"
    if not ledger.proposals:
        return "fitting"
    allowance = min(
        budget.search_calls + record.cost_of_finds,
        settings.MOST_SEARCH_SHARE * budget.calls,
    )
    wanted = budget.dry_climbs(record.num_finds)
    is_owed = record.num_dry < wanted or record.untried.size > 0
    is_searching = share < settings.SEARCH_END and (
        record.cost < settings.MOST_SEARCH_SHARE * budget.calls
        if is_owed
        else record.cost < allowance and record.num_dry < settings.AMPLE * wanted
    )
    is_fitted = _settled(ledger) > settings.FIT_PER_CLIMB * record.cost + budget.round
    if is_searching and is_fitted and ledger.needs.sum() < 1:
        return "searching"
    is_rough = share < settings.FIT_END and ledger.needs.sum() > settings.CALM_NEED
    return "fitting" if is_searching or is_rough else "drawing"


def step(
    problem: Problem, meter: Meter, budget: Budget, ledger: Ledger, key: Array, stage: str
) -> Ledger:
    key, meter.limit = streams.fold(key, ledger.num_steps), budget.calls
    ledger = ledger._replace(is_frozen=ledger.is_frozen and stage == "drawing")
    if stage == "searching":
        meter.limit = int(settings.SEARCH_CUT * budget.calls)
        ledger = search_round(problem, meter, ledger, key)
    elif stage == "drawing":
        ledger = ledger if ledger.is_frozen else _with_tails(problem, meter, ledger)
        weights = normalize(ledger.mixture.weights ** settings.WORK_POWERS[2])
        calls = min(budget.calls - meter.spent, settings.LARGEST_BATCH)
        ledger = draw(problem, meter, ledger, key, weights, calls)._replace(is_frozen=True)
    else:
        ledger = _round(problem, meter, budget, ledger, key)
    return ledger._replace(spent=meter.spent, num_steps=ledger.num_steps + 1)


def _settled(ledger: Ledger) -> int:
    """The draws made since annealing ended."""
    betas = np.array([proposal.beta for proposal in ledger.proposals])
    last = np.flatnonzero(betas < 1).max(initial=-1)
    return int((ledger.draws.proposals > last).sum())


def _round(problem: Problem, meter: Meter, budget: Budget, ledger: Ledger, key: Array) -> Ledger:
    is_annealing = ledger.tempering.beta < 1
    if is_annealing:
        calls = budget.round * (2 if ledger.tempering.beta == 0 else 1)
    else:
        calls = max(budget.round, int(settings.ROUND_GROWTH * _settled(ledger)))
    calls = min(calls, settings.LARGEST_BATCH, budget.calls - meter.spent)
    ledger = draw(problem, meter, ledger, key, rounds.allocation(ledger), calls)
    if not np.isfinite(ledger.draws.values).any():
        return ledger
    ledger = rounds.settle(problem, ledger)
    if is_annealing:
        left = settings.ANNEALING_SHARE * budget.calls - (meter.spent - ledger.first_spent)
        ledger = rounds.cooled(problem, ledger, int(left / budget.round))
    return rounds.improve(problem, ledger, streams.fold(key, 2), budget.worthwhile)


def _with_tails(problem: Problem, meter: Meter, ledger: Ledger) -> Ledger:
    """Check the tails, unless that would take half of the calls that are left."""
    if meter.limit - meter.spent < 12 * (problem.dimension + 1):
        return ledger
    ledger = rounds.settle(problem, ledger)
    values, log_weights = rounds.log_weights_of(problem, ledger)
    rows = resample(np.exp(log_weights - log_weights.max()), settings.TYPICAL_DRAWS)
    typical, search = (ledger.draws.points[rows].T, values[rows]), ledger.search
    if not problem.space.is_finite.all():
        search = search._replace(is_flat=flat_directions(problem, *typical)[0])
    return ledger._replace(search=search._replace(is_cut=cut_off(problem, *typical)[0]))
