"""Telling whether a ledger came from this density, in the few calls that a budget holds back."""

from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from raptor_jax.base.backend import Array, divide, finite_or_lowest, resample, softmax
from raptor_jax.driver.checkpoints import identity
from raptor_jax.engine.job import Job
from raptor_jax.fit.budget.ledger import Draws
from raptor_jax.fit.settings import Budget

_CANDIDATES = 2048
_FLATNESS = 0.5  # of the weights, so that light modes and tails are among the candidates
_LEAST_CALLS, _SPARE_CALLS = 2, 3  # the spare ones show a black box's aux, and whether it repeats


def check_ledger(folder: Path, job: Job, draws: Draws, cap: int, outputs: Callable) -> None:
    """`outputs` takes points to their log densities and the leaves of their aux."""
    values, dtype = finite_or_lowest(draws.values), job.domain.layout.dtype
    weights = softmax(_FLATNESS * (values - draws.log_own))
    candidates = np.unique(
        [values.argmax(), *resample(weights, _CANDIDATES).clip(0, len(values) - 1)]
    )
    _check_prior(folder, job, draws)
    count = max(Budget(cap, 1, 1).held_back - _SPARE_CALLS, _LEAST_CALLS)
    rows, found = candidates[_spread_out(draws.points[candidates], values[candidates], count)], []

    def evaluate(points: Array) -> Array:
        found.append(outputs(points))
        return found[-1][0]

    identity.check_same_density(folder, evaluate, draws.points[rows].T, draws.values[rows], dtype)
    is_live = np.isfinite(values[rows])
    for index, (old, new) in enumerate(zip(draws.aux, found[0][1:], strict=True), 1):
        if identity.is_same_aux(old[rows][is_live][None], new[is_live][None], dtype):
            continue
        # A callback's aux may differ from call to call, as a time or a simulation does.
        if job.target.has_callbacks and len(found) == 1:
            evaluate(draws.points[rows[:1]].T)
        if not job.target.has_callbacks or np.array_equal(found[-1][index][0], new[0]):
            raise identity.mismatch(folder, "another density or other data: its aux has changed")


def _spread_out(points: Array, values: Array, count: int) -> list[int]:
    """The highest, those at the ends of each axis, and then always the farthest from the rest."""
    points = divide(points - points.mean(0), points.std(0))
    ends = np.stack([points.argmin(0), points.argmax(0)], 1).ravel()[: count // 2]
    rows = list(dict.fromkeys([values.argmax(), *ends]))
    gaps = ((points[:, None] - points[rows]) ** 2).sum(2).min(1)
    while len(rows) < min(count, len(points)):
        rows.append(gaps.argmax())
        gaps = np.minimum(gaps, ((points - points[rows[-1]]) ** 2).sum(1))
    return rows


def _check_prior(folder: Path, job: Job, draws: Draws) -> None:
    """That takes no call, so it is tried at many points, those that it had cut off among them."""
    domain, rows = job.domain, slice(None, None, 1 + len(draws.values) // _CANDIDATES)
    if domain.prior is None or job.target.box is None:
        return
    points = domain.space.constrain(draws.points[rows].T)[0].T
    positions, new = domain.placed(points)
    old = draws.aux[0 if domain.is_plain else len(jax.tree.leaves(positions))][rows]
    is_near = abs(np.nan_to_num(np.fmax(old, new))) < np.finfo(np.float32).max
    if ((np.isfinite(old) != np.isfinite(new)) & is_near).any():
        raise identity.mismatch(folder, "another prior: its support or a constraint has changed")
