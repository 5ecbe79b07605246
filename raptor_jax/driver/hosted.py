"""`sample` driven from the host, one compiled program at a time."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Tree
from raptor_jax.driver import callbacks, compiling, devices, records
from raptor_jax.driver.binding import Call, bind, cast, check_probe, has_usable_gradient
from raptor_jax.driver.checkpoints.writing import open_folder
from raptor_jax.driver.job import Job
from raptor_jax.driver.programs import Course
from raptor_jax.driver.progress import Progress
from raptor_jax.driver.result import Result, finish
from raptor_jax.driver.stores import Store
from raptor_jax.samplers.frozen import CHUNK
from raptor_jax.warmup.fit.state import to_state
from raptor_jax.warmup.modes import Partition
from raptor_jax.warmup.plan import Frozen, warm_up
from raptor_jax.warmup.problem import Problem
from raptor_jax.warmup.search.annealing import first_fit
from raptor_jax.warmup.search.starts import Probe, probe


def sample_hosted(job: Job, is_shown: bool, folder: str | os.PathLike | None) -> Result:
    with contextlib.ExitStack() as stack:
        store = Store(job) if folder is None else stack.enter_context(open_folder(job, folder))
        host = stack.enter_context(_hosting(job, is_shown))
        plain = host.problem(host.call)
        store.verify(plain)
        if store.frozen is None:
            frozen, has_gradient = _warm_up(host, store)
            store.begin(devices.from_first_process(job.mesh, frozen), has_gradient, plain)
        _sample(host, store)
        kept = store.draws()
    assert store.frozen is not None
    is_trimmed = job.num_components is None
    return finish(kept, store.frozen, store.totals, job.domain.layout, job.domain.space, is_trimmed)


def warm_up_hosted(job: Job, is_shown: bool) -> tuple[Frozen, bool]:
    """Warm-up alone, for callers that run the chains. Also says whether they use gradients."""
    with _hosting(job, is_shown) as host:
        return _warm_up(host, Store(job))


class _Host(NamedTuple):
    job: Job
    progress: Progress
    check: Callable[[], None]
    """Raises any exception that a black box has met."""

    def call(self, stage: str, program: Callable[..., Tree], inputs: tuple) -> Tree:
        outputs = [np.asarray(output) for output in program(*inputs)]
        self.check()
        return outputs

    def problem(self, call: Call, is_differentiable: bool = False) -> Problem:
        return bind(self.job, self.job.data, call, is_differentiable)


@contextlib.contextmanager
def _hosting(job: Job, is_shown: bool) -> Iterator[_Host]:
    # The bookkeeping masks infinities and NaNs as XLA would meet them, without complaint.
    with (
        np.errstate(all="ignore"),
        callbacks.watch(job.density.ticket) as check,
        Progress(is_shown and jax.process_index() == 0) as progress,
    ):
        yield _Host(dataclasses.replace(job, data=jax.device_put(job.data)), progress, check)


def _warm_up(host: _Host, store: Store) -> tuple[Frozen, bool]:
    job = host.job

    def call(stage: str, program: Callable[..., Tree], inputs: tuple) -> Tree:
        host.progress.warm_up(stage)
        return store.remembered(functools.partial(host.call, stage, program), inputs)

    found = probe(host.problem(host.call), streams.fold(job.key, 100))
    check_probe(job.domain, found)
    store.introduce(found.points, found.values)
    problem = host.problem(call, job.programs.is_differentiable)
    _compile_ahead(job, problem, found)
    if problem.is_differentiable:
        found = found._replace(cost=found.cost + problem.population * problem.gradient_cost)
        problem = host.problem(call, has_usable_gradient(problem, found))
    frozen = warm_up(problem, job.key, found, job.num_chains)
    chains = cast(frozen[:3], job.domain.layout.dtype)
    return Frozen(*chains, *cast(frozen[3:], np.float64)), problem.has_gradient_move


def _compile_ahead(job: Job, problem: Problem, found: Probe) -> None:
    """With a core to spare, start on the programs that warm-up will ask for."""
    if compiling.num_cores() < 2:
        return
    dtype, data = job.domain.layout.dtype, job.data
    points = found.points.astype(dtype)
    job.programs.climb.prepare(problem.is_differentiable, data, points, points, points, np.int32(1))
    fit = first_fit(problem, found)
    state = to_state(problem, fit, job.key, is_flattened=True)
    partition = Partition.single(len(state.mixture.weights))
    inputs = cast((state, Course(fit.moves.stride, fit.tempering, partition)), dtype)
    job.programs.advance.prepare(problem.has_gradient_move, None, data, *inputs)


def _sample(host: _Host, store: Store) -> None:
    (job, progress, check), frozen = host, store.frozen
    assert frozen is not None
    if int(frozen.stride) * job.thin * CHUNK >= 2**31:
        raise ValueError(
            f"thin must be below {2**31 // CHUNK // frozen.stride:,}, but got {job.thin:,}."
        )
    course = Course.of(frozen, job.thin)
    stride = course.stride
    (data, course), state = devices.place(job.mesh, (job.data, course), store.state)
    progress.start_sampling(store.num_draws, job.num_draws)
    advance = functools.partial(job.programs.advance.start, store.has_gradient, job.mesh, data)
    # Not with a checkpoint, where a crash would cost two chunks, nor beside other processes.
    is_overlapped = not store.is_durable and not devices.spans_processes(job.mesh)
    outputs = None
    while store.num_draws < job.num_draws:
        current = (outputs or advance(state, course)).result()
        state = state._moved(*current[0])
        # The device works on the next chunk while the host files this one.
        is_ahead = is_overlapped and store.num_draws + CHUNK < job.num_draws
        outputs = advance(state, course) if is_ahead else None
        moved, packed, draws = devices.fetch(current)
        check()
        chunk = packed.unpack()
        kept = records.keep(chunk, draws, jax.device_get(job.aux(draws.position)))
        store.append(
            kept, moved, records.add_chunk(store.totals, frozen, chunk, stride, job.has_aux)
        )
        progress.sampled(store.num_draws)
