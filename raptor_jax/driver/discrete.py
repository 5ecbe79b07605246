"""Choosing how a job's integers are handled, or taking that from a checkpoint or a warm start."""

import dataclasses

import numpy as np

from raptor_jax.base import streams
from raptor_jax.driver.checkpoints.identity import mismatch
from raptor_jax.driver.checkpoints.reading import as_folder, stored_treatment
from raptor_jax.engine.checking import check_adapter
from raptor_jax.engine.hosting import tested
from raptor_jax.engine.job import Job
from raptor_jax.fit.integers.matching import matched
from raptor_jax.fit.integers.summing import few_valued, holds, summed
from raptor_jax.fit.testing import Tester
from raptor_jax.result.result import Result
from raptor_jax.space.integers import Treatment


def with_integers_treated(job: Job, may_sum: bool) -> Job:
    """A budget has no calls to spare, so there they stay spread. For a trace, see `guessing`."""
    if job.domain.integers is None:
        return job
    start, calls = job.options.warm_start, 0
    old = start._fit.treatment if isinstance(start, Result) else None
    if job.is_traced or job.is_weighted:
        if old and old.rows and (old.base or job.target.is_traced or not _suits(job, old)):
            raise ValueError(
                "warm_start must have handled its integers as this call will, but under jax.jit, "
                "jax.vmap or max_evaluations they are all spread. Make the earlier result the same "
                "way, or leave warm_start out."
            )
        treatment = old or Treatment()
    elif (stored := stored_treatment(job.options.checkpoint)) is not None:
        if stored.rows and not _suits(job, stored):
            raise mismatch(as_folder("checkpoint", job.options.checkpoint), "different bounds")
        treatment = stored
    else:
        treatment, calls = tested(job, lambda tester: chosen_treatment(job, tester, old, may_sum))
    target = job.target.spending(calls).treated(treatment)
    return Job.of(job.key, target, job.options)


def has_false_sum(job: Job, result: Result) -> bool:
    """Whether integers that were summed out interact at the draws. `job` is the untreated one."""
    if not (own := result._fit.treatment).base or result._fit.earlier is None:
        return False
    assert job.domain.integers is not None
    seeds = np.asarray(result._details.space.constrain(result._fit.earlier.seeds.points.T)[0])
    space = job.domain.space
    points = np.array(space.constrain(np.zeros((job.domain.layout.size, len(seeds.T))))[0])
    points[dataclasses.replace(job.domain.integers, treatment=own).sampled[1]] = seeds
    key = streams.fold(job.key, 104)
    return not tested(job, lambda x: holds(x, key, own, space.unconstrain(points)))[0]


def _few(job: Job) -> Treatment:
    assert job.domain.integers is not None
    return few_valued(job.domain.space, job.domain.integers.is_integer)


def _suits(job: Job, own: Treatment) -> bool:
    """Whether the bounds that it replaces are still as they were."""
    space, rows = job.domain.space, [dependent.row for dependent in own.dependents]
    return own[:3] == _few(job)[:3] and not np.isfinite([space.lower, space.upper])[:, rows].any()


def chosen_treatment(
    job: Job, tester: Tester, old: Treatment | None, may_sum: bool, may_match: bool = True
) -> Treatment:
    few, key = _few(job), streams.fold(job.key, 105)
    if not few.rows or (old is not None and not old.rows):
        return Treatment()
    check_adapter(job, tester.problem.evaluate)
    if old is not None and old.shares and _suits(job, old):
        return old
    may_sum &= not job.target.has_callbacks
    found = summed(tester, key, few, job.target.owners) if may_sum else None
    return found or (matched(tester, key, few) if may_match else None) or Treatment()
