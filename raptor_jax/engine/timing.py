"""Under `max_seconds`: what a call costs, and so whether there is time for chains."""

import time
from typing import NamedTuple

import jax
import numpy as np

from raptor_jax.base import streams
from raptor_jax.engine import counting
from raptor_jax.engine.binding import cast
from raptor_jax.engine.clock import GIVE_UP, RESAMPLING
from raptor_jax.engine.job import Job
from raptor_jax.samplers.frozen import CHUNK

_WIDTHS, _CALLBACK_WIDTHS = (32, 32), (1, 8, 64, 64)  # a second batch shows the time to compile
_SHARE = 0.02  # of the time, and of any cap on calls, that may go to finding this out
_CHAIN_CALLS, _WARM_CALLS = 1.5e5, 1.5e4  # of a hurried warm-up, and of a warm start
_COMPILING, _PROGRAMS = 1.0, 6  # seconds for the sampler's own code; and the density's, in each
_SECONDS_A_NUMBER, _EXTRA = 6e-8, 4  # of a draw that is resampled; and those beside its position
_SAFE = 0.6  # of the time, within which that estimate must lie
_MOST_AXES = 20  # in more, weighted points are of little use, and chains are tried in less time


class Pace(NamedTuple):
    seconds_a_call: float
    seconds_to_compile: float
    num_calls: int


def measure(job: Job) -> Pace:
    """Next to the first start, so that the density is tried where the user expects it to be."""
    hints, clock = cast(job.domain.hints, np.float64), job.options.clock
    most, allowed = _SHARE * (job.options.max_evaluations or np.inf), _SHARE * clock.left()
    times, calls, rate = [0.0], 0, 0.0
    for width in _CALLBACK_WIDTHS if job.target.has_callbacks else _WIDTHS:
        is_first = len(times) == 1 or (job.target.box is None and len(times) == 2)
        if calls + width > most or not (is_first or rate * width < allowed):
            break
        noise = streams.normal(streams.fold(job.key, 30), (len(hints.centre), width), np.float64)
        began = time.perf_counter()
        with np.errstate(all="ignore"):
            made = counting.outputs(job, hints.centre[:, None] + hints.spread[:, None] * noise / 10)
        times.append(time.perf_counter() - began)
        calls, rate = calls + int(made[0].sum()), times[-1] / width
    return Pace(rate, max(times) - times[-1], calls)


def has_time_for_chains(job: Job, pace: Pace) -> bool:
    calls = _WARM_CALLS if job.can_carry else _CHAIN_CALLS
    compiling = (_COMPILING + _PROGRAMS * pace.seconds_to_compile) * (
        not job.programs.advance.is_used
    )
    needed = compiling + calls * pace.seconds_a_call
    return needed < job.options.clock.left(
        GIVE_UP if job.domain.layout.size > _MOST_AXES else _SAFE
    )


def draws_to_resample(job: Job) -> int:
    """From weighted points: as many as were asked for, if their figures take little of the time."""
    options, aux = job.options, jax.tree.leaves(job.programs.aux_shapes)
    numbers = options.num_chains * (
        job.domain.layout.size + sum(leaf.size for leaf in aux) + _EXTRA
    )
    count = RESAMPLING * (options.max_seconds or np.inf) / (_SECONDS_A_NUMBER * numbers)
    return int(min(options.num_draws, max(count, CHUNK)))
