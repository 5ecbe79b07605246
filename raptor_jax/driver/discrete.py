"""Choosing how a job's integers are handled, or taking that from a checkpoint or a warm start."""

from raptor_jax.base import streams
from raptor_jax.driver.checkpoints.reading import stored_treatment
from raptor_jax.engine.checking import check_adapter
from raptor_jax.engine.hosting import tested
from raptor_jax.engine.job import Job
from raptor_jax.fit.integers.matching import matched
from raptor_jax.fit.integers.summing import few_valued, summed
from raptor_jax.fit.testing import Tester
from raptor_jax.result.result import Result
from raptor_jax.space.integers import Treatment


def with_integers_treated(job: Job) -> Job:
    """A trace has no values to test, and a budget no calls to spare, so there they stay spread."""
    if job.domain.integers is None:
        return job
    start, calls = job.options.warm_start, 0
    old = start._fit.treatment if isinstance(start, Result) else None
    if job.is_traced or job.is_weighted:
        if old and old.rows and (old.base or job.target.is_traced):
            raise ValueError(
                "warm_start must have handled its integers as this call will, but under jax.jit, "
                "jax.vmap or max_evaluations they are all spread. Make the earlier result the same "
                "way, or leave warm_start out."
            )
        treatment = old or Treatment()
    elif (stored := stored_treatment(job.options.checkpoint)) is not None:
        treatment = stored
    else:
        treatment, calls = tested(job, lambda tester: _chosen(job, tester, old))
    target = job.target.spending(calls).treated(treatment)
    return Job.of(job.key, target, job.options)


def _chosen(job: Job, tester: Tester, old: Treatment | None) -> Treatment:
    assert job.domain.integers is not None
    few, key = (
        few_valued(tester, job.domain.integers.is_integer),
        streams.fold(job.key, 103),
    )
    if not few.rows or (old is not None and not old.rows):
        return Treatment()
    check_adapter(job, tester.problem.evaluate)
    if old is not None and old.shares and old[:3] == few[:3]:
        return old
    found = None if job.target.has_callbacks else summed(tester, key, few, job.target.owners)
    return found or matched(tester, key, few) or Treatment()
