"""Frozen chains, sent from the host a group of chunks at a time, or resampled in their place."""

import math
import time
from concurrent.futures import Future

import jax
import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import take
from raptor_jax.draw import pacing, records, resampled
from raptor_jax.draw.records import ChainRun
from raptor_jax.draw.stores import Store
from raptor_jax.draw.unfolding import refolded, unfolded
from raptor_jax.engine.clock import END
from raptor_jax.engine.hosting import Host
from raptor_jax.engine.programs import Course, Valued
from raptor_jax.samplers.frozen import CHUNK
from raptor_jax.samplers.state import State
from raptor_jax.samplers.transported import transport_of
from raptor_jax.space.bounds import Space
from raptor_jax.space.exchanges import Exchange
from raptor_jax.target import devices
from raptor_jax.target.compiling import Batches, run_batches
from raptor_jax.target.waiting import fetch, in_background

# After the first, chunks are sent in groups, and the host waits once for each. A group takes as
# long as a progress bar or Ctrl-C may wait, or holds so many bytes.
_GROUP_SECONDS, _GROUP_BYTES = 0.5, 2**26
_LAST_COMPILATION = 0.75  # of max_seconds: the points' program is a small part of a first call
_SECONDS_A_BYTE = 6e-9  # of the draws, to work out their figures once the last is made


def draw_chains(host: Host, store: Store) -> ChainRun:
    options, frozen = host.job.options, store.frozen
    assert frozen is not None
    if int(frozen.stride) * options.thin * CHUNK >= 2**31:
        raise ValueError(
            f"thin must be below {2**31 // CHUNK // frozen.stride:,}, but got {options.thin:,}."
        )
    host.progress.start_sampling(store.num_draws, options.num_draws)
    if store.num_draws < options.num_draws:
        _Sender(host, store, Course.of(frozen, options.thin)).run()
    if store.num_draws < options.num_draws:
        frozen = frozen.noting(is_late=np.True_)
    return ChainRun(store.draws(), frozen, store.totals)


class _Sender:
    def __init__(self, host: Host, store: Store, course: Course) -> None:
        self.host, self.store, self.course, job = host, store, course, host.job
        self.static, state = (job.setup, store.has_gradient, CHUNK), _first_state(host, store)
        self.advance = job.programs.advance.ready(*self.static, job.data, state, course)
        self.state = devices.place(job.mesh, state)
        # Not with a checkpoint, where a crash would cost many chunks, nor beside other processes.
        self.is_overlapped = not store.is_durable and not devices.spans_processes(job.mesh)
        self.chunk_bytes = CHUNK * records.num_bytes(job) / job.options.num_draws
        self.chunk_seconds: float | None = None

    def run(self) -> None:
        options, mesh = self.host.job.options, self.host.job.mesh
        if (transport := transport_of(self.store.state)) is not None:
            pace = pacing.Pace(transport, self.course.stride)
            for review in (x for x in pacing.REVIEWS if x < options.num_draws):
                if not self.draw_until(review):
                    return
                calls, effort = pace.calls, options.effort * options.thin
                kept = take(self.store.so_far(), np.s_[:, :review])
                kept = kept._replace(position=refolded(*_symmetry(self.host), kept.position))
                pace = pacing.reviewed(pace, kept, review, effort)
                transport, stride = devices.from_first_process(mesh, pace[:2])
                self.state = self.state._replace(adaptation=devices.place(mesh, transport))
                self.course = self.course._replace(stride=stride)
                self.chunk_seconds = self.chunk_seconds and self.chunk_seconds * pace.calls / calls
        elif not self.host.job.setup.is_blocked:  # an accelerator's chains outrun the host's points
            trial = resampled.trial_length(self.host.job)
            if trial < options.num_draws and self.draw_until(trial):
                self.resample_after(trial)
        self.draw_until(options.num_draws)

    def resample_after(self, trial: int) -> None:
        """Until the end, a hole, or too little time. Chains that have taken over keep on."""
        host, store, job, frozen = self.host, self.store, self.host.job, self.store.frozen
        assert frozen is not None
        steps = streams.as_float(store.state.iteration, float)
        if steps - streams.as_float(frozen.state.iteration, float) > trial * int(
            self.course.stride
        ):
            return
        if job.options.clock.left(_LAST_COMPILATION) < 0:
            return
        ratios = np.array(store.so_far().log_ratio[:, :trial], float)
        per_draw = resampled.points_per_draw(frozen, ratios, job.options.thin)
        if not (per_draw := float(devices.from_first_process(job.mesh, np.array(per_draw)))):
            return
        resampler = resampled.Resampler(host, frozen, per_draw)
        while store.num_draws < job.options.num_draws:
            span, began = resampler.span(store.num_draws), time.perf_counter()
            if self.chunks_in_time(store.num_draws) < len(span) / CHUNK:
                break
            block, totals = resampler.block(span)
            if block is None:
                store.totals = records.added(store.totals, totals)
                break
            _file_block(host, store, block, span, totals)
            self.chunk_seconds = (time.perf_counter() - began) * CHUNK / len(span)
        if trial < store.num_draws < job.options.num_draws:
            self.state = devices.place(job.mesh, _first_state(host, store))

    def draw_until(self, end: int) -> bool:
        """Whether there was time for that many."""
        course = devices.place(self.host.job.mesh, self.course)

        def sent(num_done: int) -> Future | None:
            count = self.group_size(num_done, end)
            return in_background(self.run_group, self.state, course, count) if count else None

        running = sent(self.store.num_draws)
        while running is not None:
            self.state, outputs, seconds = running.result()
            self.host.check()
            self.chunk_seconds, num_done = seconds / len(outputs), self.store.num_draws
            # The device works on the next group while the host files this one.
            running = sent(num_done + CHUNK * len(outputs)) if self.is_overlapped else None
            _file(self.host, self.store, outputs, self.course.stride)
            running = running if self.is_overlapped else sent(self.store.num_draws)
        return self.store.num_draws >= end

    def group_size(self, num_done: int, end: int) -> int:
        wanted = max(-((num_done - end) // CHUNK), 0)
        if self.chunk_seconds is None:
            return min(wanted, 1)
        most = min(math.ceil(_GROUP_SECONDS / self.chunk_seconds), _GROUP_BYTES // self.chunk_bytes)
        most = max(most, 1) if self.is_overlapped else 1
        return max(int(min(wanted, most, self.chunks_in_time(num_done))), 0)

    def chunks_in_time(self, num_done: int) -> float:
        closing = _SECONDS_A_BYTE * self.chunk_bytes
        left = self.host.job.options.clock.left(END) - closing * num_done / CHUNK
        return left / ((self.chunk_seconds or 0) + closing)

    def run_group(self, state: State, course: Course, count: int) -> tuple[State, list, float]:
        began, outputs = time.perf_counter(), []
        for _ in range(count):
            outputs.append(self.advance(*self.static, self.host.job.data, state, course))
            state = state._moved(*outputs[-1][0])
        return state, fetch(outputs), time.perf_counter() - began


def _first_state(host: Host, store: Store) -> State:
    """Chains that carry their aux get it from their last draws, or else from one call each."""
    job, state = host.job, store.state
    if not job.target.carries_aux:
        return state
    if store.num_draws:
        aux = jax.tree.map(lambda x: np.array(x[:, store.num_draws - 1]), store.so_far().aux)
        return state._replace(logdensity=Valued(state.logdensity, aux))
    valued = fetch(job.programs.outputs(job.mesh, job.data, state.position))
    host.check()
    store.totals = store.totals._replace(cost=store.totals.cost + len(state.position))
    return state._replace(logdensity=valued)


def _symmetry(host: Host) -> tuple[tuple[Exchange, ...], Space]:
    return host.job.target.presentation.symmetries.sampled, host.job.domain.space


def _file(host: Host, store: Store, outputs: list[tuple], stride: np.ndarray) -> None:
    chunks = [packed.unpack() for _, packed, _ in outputs]
    kept = [records.keep(chunk, x[2], x[1].aux) for chunk, x in zip(chunks, outputs, strict=True)]
    for (moved, *_), chunk, own in zip(outputs, chunks, _finished(host, store, kept), strict=True):
        moved = *moved[:2], chunk.logdensity[:, -1]
        store.append(own, moved, records.add_chunk(store.totals, chunk, stride, host.job))
    host.progress.sampled(store.num_draws)


def _file_block(
    host: Host, store: Store, block: resampled.Block, span: range, totals: records.Totals
) -> None:
    """All of it, so that a longer run need not make it again. Its first chunk pays for all."""
    starts = range(store.num_draws - span.start, len(span), CHUNK)
    parts = [take(block, np.s_[:, start : start + CHUNK]) for start in starts]
    totals = totals._replace(cost=totals.cost + block.values.size * records.aux_calls(host.job))
    totals = records.added(store.totals, totals) if store.num_draws == span.start else store.totals
    for part, own in zip(parts, _finished(host, store, [x.kept for x in parts]), strict=True):
        moved = store.state.iteration, part.free[:, -1], part.values[:, -1]
        store.append(own, moved, totals)
    host.progress.sampled(store.num_draws)


def _finished(host: Host, store: Store, kept: list[records.Kept]) -> list[records.Kept]:
    """The store's next chunks, with each draw in a copy of its own, and with its aux."""
    for index, own in enumerate(kept):
        key = streams.fold(streams.fold(host.job.key, 102), store.num_draws // CHUNK + index)
        kept[index] = own._replace(position=unfolded(key, *_symmetry(host), own.position))
    return _with_aux(host, kept)


def _with_aux(host: Host, kept: list[records.Kept]) -> list[records.Kept]:
    if not host.job.target.keeps_aux or host.job.target.carries_aux:
        return kept
    stacks = np.stack([x.position for x in kept]), np.stack([x.logdensity for x in kept])
    (aux,) = run_batches(Batches(host.job.programs.aux, lambda *x: (host.local_data, *x), stacks))
    host.check()
    return [own._replace(aux=take(aux, index)) for index, own in enumerate(kept)]
