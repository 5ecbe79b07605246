"""A batch of draws from the mixture, more evenly spread than independent ones would be."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, grouped_products, join, resample, take
from raptor_jax.fit.budget.ledger import Draws, Ledger, Stage
from raptor_jax.fit.budget.meter import Meter
from raptor_jax.fit.problem import Problem
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.space.periodic import wrap
from raptor_jax.space.starts import unit_runs

_LEAST_INSIDE = 0.05  # many flat circles cut off nearly all draws, which still take memory


def even_draws(
    q: StudentMixture, key: Array, count: int
) -> tuple[Float[Array, "d n"], Int[Array, " n"], Bool[Array, " n"]]:
    """Each component's share of `count`, from a randomised Sobol' sequence of its own.

    Also returns their components, and which lie within half a period, where those are cut off.
    """
    weights, means, _ = q.mixture
    labels = resample(weights, count, streams.uniform(streams.fold(key, 0), (1,), np.float64)[0])
    units = unit_runs(streams.fold(key, 1), labels, means.shape[1] + 1).T
    half = q.freedom / 2
    whitened = special.ndtri(units[1:]) * np.sqrt(half / special.gammaincinv(half, units[0]))
    offsets = grouped_products(q.factors.colouring, labels, whitened)
    is_inside = (wrap(offsets, q.periods) == offsets).all(0)
    return wrap(means[labels].T + offsets, q.periods), labels, is_inside


def draw(
    problem: Problem, meter: Meter, ledger: Ledger, key: Array, weights: Array, calls: int
) -> Ledger:
    """Spend at most `calls` on the mixture with these `weights`. A frozen proposal only grows."""
    q, old, proposals = ledger.student(problem).weighted(weights), ledger.draws, ledger.proposals
    count = calls
    if q.periods is not None:
        count = int(
            calls / max(even_draws(q, streams.fold(key, 3), calls)[2].mean(), _LEAST_INSIDE)
        )
    while (found := even_draws(q, key, count))[2].sum() > calls:
        count -= found[2].sum() - calls
    points, labels, is_inside = found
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
