"""The weighted points that a run without chains ends with."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, Tree, take
from raptor_jax.diagnostics import weighted
from raptor_jax.draw import records
from raptor_jax.fit.budget.answer import Answer
from raptor_jax.fit.budget.ledger import Ledger
from raptor_jax.fit.outcome import Notes
from raptor_jax.mixture.gaussian import Mixture


class WeightedRun(NamedTuple):
    """Only the points that have weight, on the unconstrained scale."""

    points: Float[Array, "n d"]
    values: Float[Array, " n"]
    weights: Float[Array, " n"]
    modes: Int[Array, " n"]
    runs: weighted.Runs
    aux: list[Array]
    mixture: Mixture
    notes: Notes
    totals: records.Totals
    borders: Array
    log_z: Array
    unseen: Array
    cap: Array


def outcome_of(ledger: Ledger, answer: Answer, cap: int) -> WeightedRun:
    draws, rows = ledger.draws, np.flatnonzero(answer.weights)
    # Annealing and heavy tails visit absurd places, where many a sound density overflows.
    is_near = draws.proposals == len(ledger.proposals) - 1
    is_near &= draws.log_own > np.quantile(draws.log_own[rows], weighted.FAR_SHARE)
    is_nan, is_infinite = is_near & np.isnan(draws.values), is_near & (draws.values == np.inf)
    fault = draws.points[(is_nan | is_infinite).argmax()]
    totals = records.Totals(np.array(ledger.spent), is_nan.sum(), is_infinite.sum(), fault)
    runs = weighted.Runs(draws.runs, draws.places, draws.lengths)
    columns = take((draws.points, draws.values, *answer[:2], runs, draws.aux), rows)
    rest = ledger.mixture, answer.notes, totals, *answer[2:5], np.array(cap)
    return WeightedRun._make([*columns, *rest])


def blank_outcome(dimension: int, aux: Tree, cap: int) -> WeightedRun:
    """Of a density that is finite nowhere: one point, with no value. `aux` holds its shapes."""
    zero, one, point, no = np.zeros(()), np.ones(1), np.zeros((1, dimension)), np.False_
    label, flags = np.zeros(1, int), np.zeros(dimension, bool)
    leaves = [np.zeros((1, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(aux)]
    rows = point, np.nan * one, one, label, weighted.Runs(label, label, label + 1), leaves
    mixture = Mixture(one, point, np.eye(dimension)[None])
    notes = Notes(zero, no, flags, no, label[0], label[0], flags)
    totals = records.Totals(np.array(cap), label[0], label[0], point[0])
    return WeightedRun(*rows, mixture, notes, totals, 0 * one, zero + np.nan, zero, np.array(cap))
