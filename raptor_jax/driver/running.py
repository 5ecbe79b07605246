"""From a target and the options to a result, by whichever way suits them."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from raptor_jax.base import checks
from raptor_jax.diagnostics.advice import SamplingWarning
from raptor_jax.draw.records import num_bytes
from raptor_jax.driver.budgeted import points_for
from raptor_jax.driver.called_back import run_called_back
from raptor_jax.driver.checkpoints.reading import is_weighted_run
from raptor_jax.driver.checkpoints.writing import discard
from raptor_jax.driver.discrete import has_false_sum, with_integers_treated
from raptor_jax.driver.guessing import with_guesses
from raptor_jax.driver.symmetric import run_chains
from raptor_jax.driver.traced import run_traced
from raptor_jax.driver.warming import with_warm_start
from raptor_jax.driver.ways import Answer, perform
from raptor_jax.engine import timing
from raptor_jax.engine.clock import GIVE_UP
from raptor_jax.engine.hosting import Tally
from raptor_jax.engine.job import Job
from raptor_jax.engine.options import Options
from raptor_jax.result.gradient import reserved_calls, with_gradient
from raptor_jax.result.result import Result
from raptor_jax.result.summarising import attached, placed, rehearsed
from raptor_jax.samplers.frozen import CHUNK
from raptor_jax.target.derivatives import is_differentiated
from raptor_jax.target.devices import spans_processes
from raptor_jax.target.target import Target
from raptor_jax.target.waiting import OutOfTimeError

_MANY_CALLS = 5000  # with fewer, a warm-up that was abandoned spent its time compiling


def run(key: Any, target: Target, options: Options) -> Result:
    """Warnings point to the caller's caller."""
    job = Job.of(key, target, options)
    _refuse_conflicts(job)
    return _result(job, may_sum=True, depth=4)


def _result(given: Job, may_sum: bool, depth: int) -> Result:
    job = with_integers_treated(given, may_sum)
    job = with_warm_start(with_guesses(job) if job.is_traced and not job.is_weighted else job)
    target, original = rehearsed(job.target), job.target.density.original
    cap, reserved = job.options.max_evaluations, 0
    if cap is not None and original is not None:
        reserved = is_differentiated(original.data).astype(np.int32) * reserved_calls(cap)
        reserved = reserved if job.is_traced else int(reserved)
    has_nodes, left = original is not None, cap and cap - reserved

    if job.is_traced:
        result, nodes = run_called_back(job, left, has_nodes) if cap else run_traced(job, has_nodes)
    else:
        result, nodes = (_timed if job.options.max_seconds else _on_host)(job, left, has_nodes)
        if has_false_sum(given, result):
            discard(job)
            spent = given.target.spending(int(result.num_evaluations))
            return _result(dataclasses.replace(given, target=spent), False, depth + 1)
        for sentence in result.warnings:
            warnings.warn(sentence, SamplingWarning, stacklevel=depth)

    if original is not None and nodes is not None:
        result = dataclasses.replace(result, num_evaluations=result.num_evaluations + reserved)
        result = with_gradient(result, original, nodes, cap)
    return placed(attached(result, target))


def _on_host(job: Job, cap: int | None, has_nodes: bool) -> Answer:
    if not job.is_weighted:
        return run_chains(job, has_nodes)
    with points_for(job, cap) as points:
        return perform(points, job, has_nodes)


def _timed(job: Job, cap: int | None, has_nodes: bool) -> Answer:
    """Chains if there is time for them. Weighted points can end at any moment."""
    pace, tally, folder = timing.measure(job), Tally(), job.options.checkpoint
    job = dataclasses.replace(job, target=job.target.spending(pace.num_calls))
    is_weighted = job.is_weighted or is_weighted_run(folder)
    if is_weighted is None:
        is_weighted = not timing.has_time_for_chains(job, pace)
    if not is_weighted:
        try:
            return run_chains(job, has_nodes, tally)
        except OutOfTimeError:
            seconds = GIVE_UP * (job.options.max_seconds or 0) / max(tally.calls, _MANY_CALLS)
            is_dear = tally.calls > _MANY_CALLS and seconds > pace.seconds_a_call
            pace, job = pace._replace(seconds_a_call=seconds) if is_dear else pace, _abandoned(job)
    options = job.options.replace(num_draws=timing.draws_to_resample(job))
    weighted = dataclasses.replace(job, options=options, is_weighted=True)
    job = weighted if job.is_weighted else with_warm_start(weighted)
    with points_for(job, cap, pace.seconds_a_call) as points:
        result, nodes = perform(points, job, has_nodes)
    return dataclasses.replace(result, num_evaluations=result.num_evaluations + tally.calls), nodes


def _abandoned(job: Job) -> Job:
    """Any checkpoint keeps the warm-up so far, for the next call to go on with."""
    density = job.target.density.with_operands(job.target.density.operands)
    target = dataclasses.replace(job.target, density=density)
    return Job.of(job.key, target, job.options.replace(checkpoint=None))


def _refuse_conflicts(job: Job) -> None:
    options, has_processes = job.options, spans_processes(job.mesh)
    if job.is_traced and options.checkpoint is not None:
        raise ValueError(
            f"Under jax.jit or jax.vmap, sample cannot use checkpoint, but got "
            f"{options.checkpoint!r}: every call of the compiled function would write to that one "
            "folder. Return the result and save it, or call sample outside."
        )
    if job.is_traced and options.max_seconds is not None:
        raise ValueError(
            "Under jax.jit or jax.vmap, sample cannot use max_seconds: a compiled program has no "
            "clock, and the number of its draws is fixed. Use max_evaluations, or call it outside."
        )
    if job.is_traced and job.is_weighted and job.mesh is not None:
        raise ValueError(
            "Under jax.jit or jax.vmap, max_evaluations cannot be used with a mesh: the calls are "
            "counted in a callback, while the caller's program holds the devices. Leave one out."
        )
    if has_processes and options.max_seconds is not None:
        raise ValueError(
            "max_seconds cannot be used with a mesh over several processes: their clocks differ, "
            "and they must all take the same steps. Use max_evaluations or num_draws."
        )
    if has_processes and job.is_weighted and options.checkpoint is not None:
        raise ValueError(
            "With max_evaluations and a mesh over several processes, sample cannot use checkpoint: "
            "each process keeps a ledger of its own. Save the result, or use one process."
        )
    if options.checkpoint is None or job.is_weighted:
        remedy = "." if job.is_weighted else " with a larger thin, or pass checkpoint."
        num_devices = int(job.is_traced)  # each device of a mesh holds all the draws
        checks.check_memory(num_bytes(job), f"Keep fewer draws{remedy}", num_devices)
    else:  # a chunk is held in several forms, and each draw's mode always
        held = 4 * CHUNK * num_bytes(job) // options.num_draws
        checks.check_memory(held + 2 * options.num_chains * options.num_draws, "Use fewer chains.")
