"""Running a job's programs from the host, one at a time."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from raptor_jax.base.backend import Tree, take
from raptor_jax.engine.binding import Call, bind, cast
from raptor_jax.engine.job import Job
from raptor_jax.engine.programs import Course, Data
from raptor_jax.engine.progress import Progress
from raptor_jax.fit.labelling.modes import Partition
from raptor_jax.fit.mixture.seeding import first_fit
from raptor_jax.fit.mixture.state import to_state
from raptor_jax.fit.problem import Problem, Watch
from raptor_jax.fit.search.starts import Probe
from raptor_jax.fit.testing import Tester
from raptor_jax.target import callbacks, compiling, devices

T = TypeVar("T")


class Host(NamedTuple):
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

    def problem(
        self, call: Call, is_differentiable: bool = False, is_narrow: bool = False
    ) -> Problem:
        watch = Watch(self.job.options.clock.is_late, self.progress.found)
        exchanges, space = self.job.target.presentation.symmetries.sampled, self.job.domain.space

        def images(points: np.ndarray) -> np.ndarray:
            copies = np.concatenate([x.images(space.constrain(points)[0]) for x in exchanges])
            return space.unconstrain(np.hstack(list(copies)))

        problem = bind(self.job, call, is_differentiable, is_narrow)
        return dataclasses.replace(problem, watch=watch, images=images if exchanges else None)


@contextlib.contextmanager
def hosting(job: Job, is_quiet: bool = False) -> Iterator[Host]:
    is_shown = job.options.progress and not is_quiet and jax.process_index() == 0
    # The bookkeeping masks infinities and NaNs as XLA would meet them, without complaint.
    with (
        np.errstate(all="ignore"),
        callbacks.watch(job.target.density.handle) as check,
        Progress(is_shown, job.options.clock) as progress,
    ):
        if job.is_weighted:
            yield Host(job, progress, check, job.data)
            return
        placed = dataclasses.replace(job, data=devices.place(job.mesh, job.data))
        local = jax.device_put(job.data) if job.mesh and job.target.keeps_aux else placed.data
        yield Host(placed, progress, check, local)


class Tally:
    """The calls of a warm-up that may be abandoned before it can give its own count."""

    def __init__(self) -> None:
        self.calls = 0

    def over(self, problem: Problem) -> Problem:
        def counted(function: Callable, calls: Callable[..., Any]) -> Callable:
            def call(*inputs: Any) -> Any:
                self.calls += int(calls(outputs := function(*inputs), *inputs))
                return outputs

            return call

        def of_chains(outputs: tuple, state: Any, stride: int, _: Any, points: Any) -> int:
            chunk, more = outputs[0], 0 if points is None else problem.calls_for(points)
            return chunk.logdensity.size * stride + chunk.tally.extra_calls.sum() + more

        price = problem.gradient_cost
        return dataclasses.replace(
            problem,
            evaluate=counted(problem.evaluate, lambda _, x: problem.calls_for(x)),
            differentiate=counted(
                problem.differentiate, lambda _, x, *s: price * problem.calls_for(x)
            ),
            climb=counted(problem.climb, lambda x, *_: x[1] * problem.population * price),
            advance=counted(problem.advance, of_chains),
            send=problem.send and counted(problem.send, lambda x, *_: x[1]),
        )


def tested(job: Job, test: Callable[[Tester], T], tally: Tally | None = None) -> tuple[T, int]:
    """What a test of the density finds, outside any warm-up, and the calls that it makes."""
    with hosting(job, is_quiet=True) as host:
        problem = host.problem(host.call, job.programs.is_differentiable, is_narrow=job.can_carry)
        tester = Tester((tally or Tally()).over(problem))
        return test(tester), int(tester.cost)


def compile_ahead(job: Job, problem: Problem, found: Probe) -> None:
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
