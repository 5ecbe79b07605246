"""A batch of even draws from the mixture, paid for and entered in the ledger."""

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, join, take
from raptor_jax.fit.budget.ledger import Draws, Ledger, Stage
from raptor_jax.fit.budget.meter import Meter
from raptor_jax.fit.problem import Problem
from raptor_jax.mixture.even import even_draws

_LEAST_INSIDE = 0.05  # many flat circles cut off nearly all draws, which still take memory


def draw(
    problem: Problem, meter: Meter, ledger: Ledger, key: Array, weights: Array, calls: int
) -> Ledger:
    """Spend at most `calls` on the mixture with these `weights`. A frozen proposal only grows."""
    q, old, proposals = ledger.student(problem).weighted(weights), ledger.draws, ledger.proposals
    count = calls
    if q.periods is not None:
        count = int(
            calls / max(even_draws(q, streams.fold(key, 3), calls).is_inside.mean(), _LEAST_INSIDE)
        )
    while (found := even_draws(q, key, count)).is_inside.sum() > calls:
        count -= found.is_inside.sum() - calls
    points, labels, is_inside, _ = found
    if ledger.is_frozen:
        proposals, count = proposals[:-1], count + proposals[-1].num_draws
    proposal = Stage(q.mixture, int(count), float(ledger.tempering.beta))
    ledger = ledger._replace(proposals=(*proposals, proposal))
    if not is_inside.any():
        return ledger

    places = np.arange(len(labels)) - np.searchsorted(labels, labels)
    runs = old.runs.max(initial=-1) + 1 + labels, places, np.bincount(labels)[labels]
    points, runs = points[:, is_inside], take(runs, is_inside)
    values, *aux = meter.outputs(points)
    blank, numbers = np.full(len(values), -np.inf), np.full(len(values), len(proposals))
    new = Draws(points.T, values, q.logdensity(points), blank, numbers, *runs, aux)
    return ledger._replace(draws=join(old, new) if len(old.values) else new)


def no_draws(dimension: int) -> Draws:
    numbers, labels = np.zeros(0), np.zeros(0, int)
    return Draws._make([np.zeros((0, dimension)), *[numbers] * 3, *[labels] * 4, []])
