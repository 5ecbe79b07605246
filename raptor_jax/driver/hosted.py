"""`sample` driven from the host, one compiled program at a time."""

import contextlib
import dataclasses
import functools
import math
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import NamedTuple

import jax
import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Tree, take
from raptor_jax.driver import callbacks, compiling, devices, pacing, records
from raptor_jax.driver.binding import Call, bind, cast, check_probe, has_usable_gradient
from raptor_jax.driver.checkpoints.writing import open_folder
from raptor_jax.driver.compiling import Batches, run_batches
from raptor_jax.driver.job import Job
from raptor_jax.driver.programs import Course, Data
from raptor_jax.driver.progress import Progress
from raptor_jax.driver.result import Result, finish
from raptor_jax.driver.stores import Store
from raptor_jax.driver.waiting import fetch, in_background
from raptor_jax.fit import plan
from raptor_jax.fit.labelling.modes import Partition
from raptor_jax.fit.mixture.seeding import first_fit
from raptor_jax.fit.mixture.state import to_state
from raptor_jax.fit.outcome import Frozen
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.starts import Probe, probe
from raptor_jax.samplers.frozen import CHUNK
from raptor_jax.samplers.state import State
from raptor_jax.samplers.transported import transport_of

# After the first, chunks are sent in groups, and the host waits once for each. A group takes as
# long as a progress bar or Ctrl-C may wait, or holds so many bytes.
_GROUP_SECONDS, _GROUP_BYTES = 0.5, 2**26


def sample_hosted(job: Job, is_shown: bool, folder: str | os.PathLike | None) -> Result:
    with contextlib.ExitStack() as stack:
        store = Store(job) if folder is None else stack.enter_context(open_folder(job, folder))
        host = stack.enter_context(_hosting(job, is_shown))
        plain = host.problem(host.call)
        store.verify(plain)
        if store.frozen is None:
            frozen, has_gradient = _warm_up(host, store, plan.fit)
            store.begin(devices.from_first_process(job.mesh, frozen), has_gradient, plain)
        _sample(host, store)
        kept = store.draws()
    assert store.frozen is not None
    is_trimmed = job.num_components is None
    return finish(kept, store.frozen, store.totals, job.domain.layout, job.domain.space, is_trimmed)


def warm_up_hosted(job: Job, is_shown: bool) -> tuple[Frozen, bool]:
    """Warm-up alone, for callers that run `jumping_raptor`. Also says if it uses gradients."""
    with _hosting(job, is_shown) as host:
        return _warm_up(host, Store(job), plan.fit_for_core)


class _Host(NamedTuple):
    job: Job
    progress: Progress
    check: Callable[[], None]
    """Raises any exception that a black box has met."""
    local_data: Data
    """On the default device alone, where the aux is computed."""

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
        callbacks.watch(job.density.handle) as check,
        Progress(is_shown and jax.process_index() == 0) as progress,
    ):
        placed = dataclasses.replace(job, data=devices.place(job.mesh, job.data))
        local = jax.device_put(job.data) if job.mesh and job.keeps_aux else placed.data
        yield _Host(placed, progress, check, local)


def _warm_up(host: _Host, store: Store, warm_up: Callable[..., Frozen]) -> tuple[Frozen, bool]:
    job = host.job

    def call(stage: str, program: Callable[..., Tree], inputs: tuple) -> Tree:
        host.progress.warm_up(stage)
        inputs = devices.in_step(job.mesh, stage, inputs)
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
    fault = job.programs.gradient_fault
    if job.programs.is_differentiable and not problem.is_differentiable:
        fault = "it was NaN or zero at most of the best starts"
    frozen = frozen._replace(notes=frozen.notes.with_gradient_fault(fault))
    chains = cast(frozen[:3], job.domain.layout.dtype)
    return Frozen(*chains, *cast(frozen[3:], np.float64)), problem.moves_by_gradient(frozen.state)


def _compile_ahead(job: Job, problem: Problem, found: Probe) -> None:
    """With a core to spare, start on the programs that warm-up will ask for."""
    if compiling.num_cores() < 2:
        return
    dtype, data = job.domain.layout.dtype, job.data
    points = found.points.astype(dtype)
    steps = np.int32(1)
    if problem.is_differentiable and not problem.affords_mixture:
        return
    job.programs.climb.prepare(job.setup, problem.is_differentiable, data, *[points] * 3, steps)
    fit = first_fit(problem, found)
    fit = fit._replace(particles=take(fit.particles, slice(problem.population)))
    state = to_state(problem, fit, job.key, is_flattened=True)
    partition = Partition.single(len(state.mixture.weights))
    inputs = cast((state, Course(fit.moves.stride, fit.tempering, partition)), dtype)
    job.programs.advance.prepare(
        job.setup, problem.has_gradient_move, job.sizes.length, data, *inputs
    )


def _sample(host: _Host, store: Store) -> None:
    (job, progress, check, _), frozen = host, store.frozen
    assert frozen is not None
    if int(frozen.stride) * job.thin * CHUNK >= 2**31:
        raise ValueError(
            f"thin must be below {2**31 // CHUNK // frozen.stride:,}, but got {job.thin:,}."
        )
    course, mesh = Course.of(frozen, job.thin), job.mesh
    static = job.setup, store.has_gradient, CHUNK
    progress.start_sampling(store.num_draws, job.num_draws)
    if store.num_draws >= job.num_draws:
        return
    advance = job.programs.advance.ready(*static, job.data, store.state, course)
    state = devices.place(mesh, store.state)

    # Not with a checkpoint, where a crash would cost many chunks, nor beside other processes.
    is_overlapped = not store.is_durable and not devices.spans_processes(mesh)
    most, count = max(_GROUP_BYTES * job.num_draws // (CHUNK * job.num_bytes), 1), 1

    def run_group(state: State, course: Course, count: int) -> tuple[State, list, float]:
        began, outputs = time.perf_counter(), []
        for _ in range(count):
            outputs.append(advance(*static, job.data, state, course))
            state = state._moved(*outputs[-1][0])
        return state, fetch(outputs), time.perf_counter() - began

    def draw_until(end: int, course: Course, state: State) -> State:
        nonlocal count
        running: Future | None = None
        placed = devices.place(mesh, course)
        while store.num_draws < end:
            size = min(count, -((store.num_draws - end) // CHUNK)) if is_overlapped else 1
            running = running or in_background(run_group, state, placed, size)
            state, outputs, seconds = running.result()
            check()
            count = min(math.ceil(_GROUP_SECONDS * len(outputs) / seconds), most)
            size = min(count, -((store.num_draws - end) // CHUNK) - len(outputs)) * is_overlapped
            # The device works on the next group while the host files this one.
            running = in_background(run_group, state, placed, size) if size else None
            _file(host, store, outputs, course.stride)
        return state

    if (transport := transport_of(frozen.state)) is not None:
        pace = pacing.Pace(transport, course.stride)
        for review in (x for x in pacing.REVIEWS if x < job.num_draws):
            state = draw_until(review, course, state)
            pace = pacing.reviewed(pace, store.so_far(), review, job.effort * job.thin)
            transport, stride = devices.from_first_process(mesh, pace[:2])
            state = state._replace(adaptation=devices.place(mesh, transport))
            course = course._replace(stride=stride)
    draw_until(job.num_draws, course, state)


def _file(host: _Host, store: Store, outputs: list[tuple], stride: np.ndarray) -> None:
    chunks = [packed.unpack() for _, packed, _ in outputs]
    kept = [records.keep(chunk, x[2]) for chunk, x in zip(chunks, outputs, strict=True)]
    for (moved, *_), chunk, own in zip(outputs, chunks, _with_aux(host, kept), strict=True):
        store.append(own, moved, records.add_chunk(store.totals, chunk, stride, host.job.has_aux))
    host.progress.sampled(store.num_draws)


def _with_aux(host: _Host, kept: list[records.Kept]) -> list[records.Kept]:
    if not host.job.keeps_aux:
        return kept
    stacks = np.stack([x.position for x in kept]), np.stack([x.logdensity for x in kept])
    (aux,) = run_batches(Batches(host.job.programs.aux, lambda *x: (host.local_data, *x), stacks))
    host.check()
    return [own._replace(aux=take(aux, index)) for index, own in enumerate(kept)]
