"""The weighted points that a budgeted run ends with, and the `Result` that they make."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, Tree, count_labels, take
from raptor_jax.diagnostics import mixing, weighted
from raptor_jax.diagnostics.advice import Figures
from raptor_jax.diagnostics.evidence import Evidence
from raptor_jax.driver import records
from raptor_jax.driver.result import Result, assembled
from raptor_jax.fit.budget.answer import Answer
from raptor_jax.fit.budget.ledger import Ledger
from raptor_jax.fit.outcome import Notes
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.space.bounds import Space
from raptor_jax.space.layout import Layout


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


def present(
    outcome: WeightedRun,
    key: Array,
    shape: tuple[int, int],
    layout: Layout,
    space: Space,
    aux: Tree,
) -> Result:
    """Draws of this `shape` are resampled from the points. `aux` gives its structure."""
    weights, mixture, dtype = outcome.weights, outcome.mixture, layout.dtype
    names, labels = np.unique(outcome.modes, return_inverse=True)
    order = np.argsort(-count_labels(labels, len(names), weights), stable=True)
    labels, size = np.argsort(order)[labels], len(names)
    rows = weighted.lay_out(streams.fold(key, 2**31), weights, labels, shape)
    points, log_jacobians = space.constrain(outcome.points.T)
    position = np.clip(points.astype(dtype), space.columns.floor, space.columns.ceiling).T[rows]
    logdensity = (outcome.values - log_jacobians).astype(dtype)[rows]
    is_new = (np.diff(rows.reshape(-1), prepend=-1) != 0).reshape(shape)
    own = jax.tree.unflatten(jax.tree.structure(aux), take(outcome.aux, rows))
    kept = records.Kept(position, logdensity, None, labels.astype(np.int16)[rows], is_new, own)

    quarters, unseen = weighted.Quarters.of(outcome.runs), outcome.unseen
    drawn = quarters._replace(cells=quarters.cells[rows])
    reliability = weighted.Reliability(1 / (weights @ weights), unseen, outcome.cap, drawn)
    modes = weighted.shares(quarters, weights, labels, unseen, outcome.borders[names[order]])
    error = np.hypot(quarters.error_of_sum(weights), unseen)
    error = np.hypot(error, np.finfo(dtype).eps * outcome.log_z)
    figures = Figures(
        parameters=weighted.moments(np.dstack([position, logdensity]), reliability),
        modes=modes,
        crossings=mixing.count_crossings(kept.mode, size),
        expected_weights=modes.mean,
        num_frozen=np.zeros(layout.size, int),
        share_uncovered=np.zeros(()),
        evidence=Evidence(outcome.log_z[()], error),
        notes=outcome.notes,
        reliability=reliability,
        **records.fault_figures(position, mixture, outcome.totals, space, dtype),
    )
    centres = space.constrain(mixture.means[names[order]].T)[0].T
    means = records.mode_means(points.T[None], labels[None], centres, space, weights)
    mixture = Mixture(*(part.astype(dtype) for part in mixture))
    return assembled(kept, mixture, int(outcome.totals.cost), figures, means, layout, space)
