"""Chains, with warm-up driven from the host."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Tree
from raptor_jax.draw.chains import draw_chains
from raptor_jax.draw.records import ChainRun
from raptor_jax.draw.stores import Store
from raptor_jax.driver.checkpoints.writing import open_folder
from raptor_jax.engine.binding import cast, check_probe, has_usable_gradient
from raptor_jax.engine.checking import check_adapter
from raptor_jax.engine.clock import GIVE_UP
from raptor_jax.engine.hosting import Host, Tally, compile_ahead, hosting
from raptor_jax.engine.job import Job
from raptor_jax.fit import plan
from raptor_jax.fit.outcome import CARRIED, REFITTED, Frozen
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.starts import Probe, probe
from raptor_jax.fit.symmetry.coverage import share_in_missed_copies
from raptor_jax.fit.warm.plan import refit
from raptor_jax.target import devices, waiting


@contextlib.contextmanager
def chains_for(job: Job, tally: Tally | None = None) -> Iterator["Chains"]:
    with contextlib.ExitStack() as stack:
        folder = job.options.checkpoint
        store = Store(job) if folder is None else stack.enter_context(open_folder(job, folder))
        yield Chains(stack.enter_context(hosting(job)), store, tally or Tally())


class Chains:
    def __init__(self, host: Host, store: Store, tally: Tally) -> None:
        self._host, self._job, self._store, self._tally = host, host.job, store, tally

    def fit(self) -> Store:
        """The store, with a frozen sampler in it. It may raise `waiting.OutOfTimeError`."""
        job, store, plain = self._job, self._store, self._host.problem(self._host.call)
        check_adapter(job, plain.evaluate)
        store.verify(plain)
        if store.frozen is None:
            with waiting.until(job.options.clock.deadline(GIVE_UP)):
                frozen, has_gradient = self._warmed_up()
            store.begin(devices.from_first_process(job.mesh, frozen), has_gradient, plain)
        return store

    def draw(self, fitted: Store) -> ChainRun:
        return draw_chains(self._host, fitted)

    def _warmed_up(self) -> tuple[Frozen, bool]:
        job, warm, frozen, spent = self._job, self._job.warm, None, self._store.num_spent
        if warm is not None and job.can_carry:
            problem, found = self._first_look(is_narrow=True)
            frozen = refit(problem, job.key, warm, job.options.num_chains)
            spent += found.cost
        if frozen is None or frozen.notes.warmth != CARRIED:
            spent += frozen.cost if frozen else 0
            problem, found = self._first_look(is_narrow=False)
            frozen = plan.fit(problem, job.key, found, job.options.num_chains)
            frozen = frozen.noting(warmth=np.int32(REFITTED)) if warm else frozen
        fault = job.programs.gradient_fault
        if job.programs.is_differentiable and not problem.is_differentiable:
            fault = "it was NaN or zero at most of the best starts"
        notes = frozen.notes.with_gradient_fault(fault)._replace(is_late=job.options.clock.has_cut)
        missed = np.maximum(notes.left_out, share_in_missed_copies(problem, frozen))
        frozen = frozen._replace(notes=notes._replace(left_out=missed), cost=frozen.cost + spent)
        chains, rest = cast(frozen[:3], job.domain.layout.dtype), cast(frozen[3:], np.float64)
        self._host.progress.found(frozen.num_modes)
        return Frozen(*chains, *rest), problem.moves_by_gradient(frozen.state)

    def _first_look(self, is_narrow: bool) -> tuple[Problem, Probe]:
        """The problem, with its gradient if that is of use."""
        host, job = self._host, self._job

        def problem_with(call: Callable, is_differentiable: bool) -> Problem:
            problem = self._tally.over(host.problem(call, is_differentiable, is_narrow))
            return problem if is_narrow or not job.warm else problem.with_starts(job.warm.starts)

        found = probe(problem_with(host.call, False), streams.fold(job.key, 100))
        check_probe(job.domain, found)
        self._store.introduce(found.points, found.values)
        problem = problem_with(self._call, job.programs.is_differentiable)
        if not is_narrow:
            compile_ahead(job, problem, found)
        if not problem.is_differentiable:
            return problem, found
        found = found._replace(cost=found.cost + problem.population * problem.gradient_cost)
        return problem_with(self._call, has_usable_gradient(problem, found)), found

    def _call(self, stage: str, program: Callable[..., Tree], inputs: tuple) -> Tree:
        self._host.progress.warm_up(stage)
        inputs = devices.in_step(self._job.mesh, stage, inputs)
        return self._store.remembered(functools.partial(self._host.call, stage, program), inputs)
