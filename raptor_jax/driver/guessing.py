"""Guessing at a traced density's symmetries, and at how its integers may be summed.

The guesses shape the program, so they need values, and a trace has none. They are made on stand-in
data of the same shapes. The true density then decides, so a wrong guess costs only time.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, is_traced
from raptor_jax.driver.discrete import chosen_treatment
from raptor_jax.engine.hosting import tested
from raptor_jax.engine.job import Job
from raptor_jax.engine.options import Options
from raptor_jax.fit.symmetry import plan
from raptor_jax.fit.testing import Tester
from raptor_jax.result.symmetry.describing import describe
from raptor_jax.space.exchanges import Guess, Symmetries
from raptor_jax.target.hints import Hints
from raptor_jax.target.waiting import in_background

T = TypeVar("T")

_KEY = np.zeros(2, np.uint32)
_NUM_POINTS = 32  # at which a guess is described


def with_guesses(job: Job) -> Job:
    if not _can_stand_in(smooth := job):
        return job
    if job.domain.integers is not None and not job.target.presentation.treatment.rows:
        # What a run of Gibbs sweeps learns of stand-in data says nothing of the true.
        may_match = not is_traced(job.target.density.operands, job.domain.hints)
        treatment = _tried(job, lambda own, x: chosen_treatment(own, x, None, True, may_match))
        smooth, job = (
            Job.of(job.key, job.target.treated(treatment, is_weighed), job.options)
            for is_weighed in (False, True)
        )
    guesses, symmetries = _tried(smooth, _symmetries)
    presentation = job.target.presentation._replace(symmetries=symmetries)
    target = dataclasses.replace(job.target, presentation=presentation, guesses=guesses)
    return dataclasses.replace(job, target=target)


def _can_stand_in(job: Job) -> bool:
    """A callback would see the stand-ins, and a solver might never end on them."""
    is_wary = job.programs.has_solver and is_traced(job.target.density.operands)
    return not (job.target.has_callbacks or is_wary or is_traced(job.domain.space))


def _tried(job: Job, test: Callable[[Job, Tester], T]) -> T:
    """On another thread, which is outside the caller's trace."""

    def run() -> T:
        own = _standing_in(job)
        return tested(own, lambda tester: test(own, tester))[0]

    return in_background(run).result()


def _standing_in(job: Job) -> Job:
    target, hints = job.target, job.domain.hints
    if is_traced(hints):
        zeros = np.zeros(job.domain.layout.size, job.domain.layout.dtype)
        hints = Hints(zeros, zeros + 1, zeros[:, None], zeros > 0, job.domain.space.limits)
    operands = target.density.operands
    own: dict[str, Any] = {
        "domain": job.domain._replace(hints=hints, num_drawn=0),
        "density": target.density.with_operands(
            operands._replace(arrays=_made_up(operands.arrays))
        ),
        "arguments": target.arguments._replace(arrays=_made_up(target.arguments.arrays)),
        "variables": None,
    }
    options = Options(effort=job.options.effort, progress=False)
    return Job.of(_KEY, dataclasses.replace(target, **own), options)


def _made_up(arrays: list) -> list:
    """Numbers that can serve as scales, chances, counts and indices alike."""
    generator = np.random.default_rng(0)

    def like(array: Array) -> Array:
        if not is_traced(array):
            return array
        if streams.is_typed_key(array):
            return jax.random.split(jax.random.key(0, impl=jax.random.key_impl(array)), array.shape)
        numbers = generator.uniform(0.1, 0.9, array.shape)
        return (numbers.round() if array.dtype.kind in "biu" else numbers).astype(array.dtype)

    return jax.tree.map(like, arrays)


def _symmetries(job: Job, tester: Tester) -> tuple[tuple[Guess, ...], Symmetries]:
    layout, space, hints = job.domain.layout, job.domain.space, tester.problem.hints
    found = plan.guesses(tester, _KEY, layout)[0]
    noise = streams.normal(_KEY, (layout.size, _NUM_POINTS), np.float64)
    points = hints.centre[:, None] + np.minimum(hints.spread, 1)[:, None] * noise / 2
    rotations = [x for x in found if tester.turns(x, points)]
    exchanges = sorted((x for x in found if x not in rotations), key=lambda x: -x.size)
    bounded = [tuple(plan.within_bounds(x, space) for x in own) for own in (exchanges, rotations)]
    shown = describe(job, bounded[0], space.constrain(points)[0], bounded[1])[0]
    guesses = [Guess(x, tuple(map(tuple, plan.key_options(x, space)))) for x in exchanges]
    return (*guesses, *map(Guess, rotations))[: len(shown.sentences)], shown
