"""`sample` driven from the host, one compiled program at a time."""

import contextlib
import functools
import os
from collections.abc import Callable

import jax
import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Tree
from raptor_jax.driver import callbacks, devices, records
from raptor_jax.driver.binding import bind, cast, has_usable_gradient, population_for, probe
from raptor_jax.driver.job import Job
from raptor_jax.driver.progress import Progress
from raptor_jax.driver.result import Result, finish
from raptor_jax.driver.stores import Store
from raptor_jax.samplers.frozen import CHUNK
from raptor_jax.warmup.plan import Frozen, warm_up
from raptor_jax.warmup.problem import Problem


def sample_hosted(job: Job, is_shown: bool, folder: str | os.PathLike | None) -> Result:
    with contextlib.ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))
        check = stack.enter_context(callbacks.watch())
        progress = stack.enter_context(Progress(is_shown and jax.process_index() == 0))
        store = Store(job) if folder is None else stack.enter_context(open_folder(job, folder))

        def call(stage: str, program: Callable[..., Tree], inputs: tuple) -> Tree:
            outputs = jax.device_get(program(*inputs))
            check()
            return outputs

        def call_in_warm_up(stage: str, program: Callable[..., Tree], inputs: tuple) -> Tree:
            progress.warm_up(stage)
            return store.remembered(functools.partial(call, stage, program), program, inputs)

        data = jax.device_put(job.data)
        make_problem = functools.partial(
            bind, job.programs, data, job.domain, job.effort, job.num_components
        )
        plain = make_problem(call, False)
        store.verify(plain)
        if store.frozen is None:
            frozen, has_gradient = _warm_up(
                job, store, plain, functools.partial(make_problem, call_in_warm_up)
            )
            store.begin(devices.from_first_process(job.mesh, frozen), has_gradient, plain)
        _sample(job, store, progress, check)
        kept = store.draws()
    assert store.frozen is not None
    is_trimmed = job.num_components is None
    return finish(kept, store.frozen, store.totals, job.domain.layout, job.domain.space, is_trimmed)


def _warm_up(
    job: Job, store: Store, plain: Problem, make_problem: Callable[[bool], Problem]
) -> tuple[Frozen, bool]:
    hints, points, values, cost = probe(plain, job.domain, streams.fold(job.key, 100))
    store.introduce(points, values)
    problem = make_problem(job.programs.is_differentiable(job.data, population_for(job.effort)))
    if problem.is_differentiable:
        cost += problem.population * problem.gradient_cost
        problem = make_problem(has_usable_gradient(problem, points, values))
    frozen, has_gradient = warm_up(problem, job.key, hints, job.num_chains)
    notes = frozen.notes._replace(cost=frozen.notes.cost + cost)
    state, stride = cast(frozen[:2], job.domain.layout.dtype)
    return Frozen(state, stride, cast(notes, np.float64)), has_gradient


def _sample(job: Job, store: Store, progress: Progress, check: Callable[[], None]) -> None:
    frozen = store.frozen
    assert frozen is not None
    if int(frozen.stride) * job.thin * CHUNK >= 2**31:
        raise ValueError(
            f"thin must be below {2**31 // CHUNK // frozen.stride:,}, but got {job.thin:,}."
        )
    stride = np.int32(frozen.stride * job.thin)
    data, state = devices.place(job.mesh, job.data, store.state)
    progress.start_sampling(store.num_draws, job.num_draws)
    while store.num_draws < job.num_draws:
        state, outputs = job.programs.advance(data, state, stride, store.has_gradient, job.mesh)
        moved, (chunk, draws) = devices.fetch((state[1:4], outputs))
        check()
        kept = records.keep(frozen, chunk, draws, jax.device_get(job.aux(draws.position)))
        store.append(
            kept, moved, records.add_chunk(store.totals, frozen, chunk, stride, job.has_aux)
        )
        progress.sampled(store.num_draws)
