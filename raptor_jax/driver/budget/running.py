"""The loop over a budgeted run's steps, with its progress and its checkpoint."""

import contextlib
import functools
import os
from collections.abc import Callable

import numpy as np

from raptor_jax.base.backend import Array, finite_or_lowest, join
from raptor_jax.base.checks import fits_in_memory
from raptor_jax.driver import callbacks
from raptor_jax.driver.binding import NoSupportError, cast, check_probe
from raptor_jax.driver.budget import calls
from raptor_jax.driver.budget.outcome import WeightedRun, outcome_of, present
from raptor_jax.driver.checkpoints.ledgers import Keeper, open_ledger
from raptor_jax.driver.job import Job
from raptor_jax.driver.progress import Progress
from raptor_jax.driver.result import Result
from raptor_jax.fit.budget import plan
from raptor_jax.fit.budget.answer import conclude
from raptor_jax.fit.budget.meter import Density, Meter
from raptor_jax.fit.search.starts import best_of
from raptor_jax.fit.settings import Budget

BATCH = 256
"""The most calls that a pool gets at once, and that a kill can lose."""

_LEDGER_NUMBERS = 16  # for each draw, beside its position, with those that the answer needs


def sample_within_budget(job: Job, is_shown: bool, folder: str | os.PathLike | None) -> Result:
    assert job.max_evaluations is not None
    size = 8 * (job.domain.layout.size + _LEDGER_NUMBERS) * job.max_evaluations
    if not fits_in_memory(size):
        raise ValueError(
            f"max_evaluations is spent in full, and {job.max_evaluations:,} points would take "
            f"{size / 1e9:,.0f} GB. Lower it, or leave it out for a cheap density."
        )
    with contextlib.ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))
        keeper = Keeper(job) if folder is None else stack.enter_context(open_ledger(job, folder))
        check = stack.enter_context(callbacks.watch(job.density.handle))
        progress = stack.enter_context(Progress(is_shown))

        def call(function: Callable[..., list[Array]], inputs: tuple) -> list[Array]:
            found = function(job, *inputs)
            check()
            return found

        keeper.verify(lambda points: call(calls.outputs, (points,))[1])
        outcome = keeper.outcome or _run(job, keeper, call, progress)
        shape, domain = (job.num_chains, job.num_draws), job.domain
        return present(
            outcome, job.key, shape, domain.layout, domain.space, job.programs.aux_shapes
        )


def _run(
    job: Job, keeper: Keeper, call: Callable[..., list[Array]], progress: Progress
) -> WeightedRun:
    assert job.max_evaluations is not None

    def in_batches(function: Callable[..., list[Array]], price: int, points: Array) -> list[Array]:
        parts = []
        for batch in np.array_split(points, -(-points.shape[1] // BATCH), axis=1):
            parts.append(keeper.remembered(functools.partial(call, function), (batch,)))
            progress.spend(price * batch.shape[1])
        return join(*parts)

    def gradients(points: Array) -> Array:
        return in_batches(calls.gradients, 3, points)[0].T

    has_gradients = job.programs.is_differentiable
    density = Density(
        functools.partial(in_batches, calls.outputs, 1), gradients if has_gradients else None
    )
    domain, ledger = job.domain, keeper.ledger
    budget, wanted = (
        Budget(cap, domain.layout.size, job.effort) for cap in (keeper.cap, job.max_evaluations)
    )
    meter = Meter(density, domain.space, ledger.spent if ledger else job.num_dry_calls, 0)
    problem = meter.problem(cast(domain.hints, np.float64), budget.sizes(job.num_components))
    ledger = ledger or plan.begin(problem, budget, meter.spent)
    progress.start_budget(meter.spent, wanted.cap)
    while True:
        # A step that was interrupted is finished under its old budget, so that its calls are kept.
        if budget != wanted and not keeper.has_unfiled_calls:
            budget, ledger = wanted, plan.extend(problem, wanted, ledger)
            keeper.file(ledger, budget.cap)
        if (stage := plan.next_stage(problem, budget, ledger)) is None and budget == wanted:
            break
        if stage is not None:
            progress.name(stage, ledger.spent)
            ledger = plan.step(problem, meter, budget, ledger, job.key, stage)
        keeper.file(ledger, budget.cap)

    values = finite_or_lowest(ledger.draws.values)
    if not np.isfinite(values).any():
        raise NoSupportError(
            f"logdensity_fn must be finite somewhere, but was not at any of {len(values):,} draws. "
            "Pass a position or starts inside the support, tighter bounds, or a larger "
            "max_evaluations."
        )
    probe = best_of(problem, ledger.draws.points.T, values, ledger.spent)
    check_probe(domain, probe)
    progress.name("done", ledger.spent)
    outcome = outcome_of(ledger, conclude(problem, budget, ledger, probe), budget.cap)
    keeper.close(outcome)
    return outcome
