"""Weighted points: the loop over a run's steps, with its cap, its progress and its checkpoint."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np

from raptor_jax.base.backend import Array, finite_or_lowest, join
from raptor_jax.base.checks import available_bytes, fits_in_memory
from raptor_jax.draw.weighted import WeightedRun, outcome_of
from raptor_jax.driver.checkpoints.ledgers import Keeper, open_ledger
from raptor_jax.engine import counting
from raptor_jax.engine.binding import NoSupportError, cast, check_probe
from raptor_jax.engine.checking import check_adapter
from raptor_jax.engine.clock import END, GIVE_UP
from raptor_jax.engine.hosting import Host, hosting
from raptor_jax.engine.job import Job
from raptor_jax.fit.budget import plan
from raptor_jax.fit.budget.answer import conclude
from raptor_jax.fit.budget.basins import Basins
from raptor_jax.fit.budget.ledger import Ledger
from raptor_jax.fit.budget.meter import Density, Meter
from raptor_jax.fit.outcome import CARRIED, COLD, REFITTED
from raptor_jax.fit.search.starts import best_of
from raptor_jax.fit.settings import Budget

BATCH = 256
"""The most calls that a pool gets at once, and that a kill can lose."""

_LEDGER_NUMBERS = 16  # for each draw, beside its position, with those that the answer needs
_OVERHEAD = 3e-5  # seconds of bookkeeping for each call, until the run has shown its own pace
_CLOSING = 0.15  # seconds to label the modes and resample, however few the calls
_TIMED_DRAWS, _PASSES = 1024, 16  # to time a mixture; and labels and resampling, in passes of one
_EARLY = 0.15  # of the time, within which a cap that was guessed far too low anneals again
_LEAST_CALLS = 4  # so that there is an answer, even if the time is up


@contextlib.contextmanager
def points_for(job: Job, cap: int | None, seconds_a_call: float = 0.0) -> Iterator["Points"]:
    """Without a `cap`, the clock alone sets one."""
    aux = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(job.programs.aux_shapes))
    size = 8 * (job.domain.layout.size + _LEDGER_NUMBERS) + 2 * aux  # its outcome has a copy
    if cap is not None and job.options.max_seconds is None and not fits_in_memory(size * cap):
        raise ValueError(
            f"max_evaluations is spent in full, and {cap:,} points would take "
            f"{size * cap / 1e9:,.0f} GB. Lower it, keep less aux, or leave it out for a cheap "
            "density."
        )
    cap = int(min(cap or np.inf, available_bytes() / (2 * size), 2**53))
    with contextlib.ExitStack() as stack:
        folder = job.options.checkpoint
        keeper = (
            Keeper(cap) if folder is None else stack.enter_context(open_ledger(job, cap, folder))
        )
        yield Points(stack.enter_context(hosting(job)), keeper, cap, seconds_a_call)


class Points:
    def __init__(self, host: Host, keeper: Keeper, cap: int, seconds_a_call: float) -> None:
        self._host, self._job, self._keeper, self._most = host, host.job, keeper, cap
        job, ledger = host.job, keeper.ledger
        outputs = functools.partial(self._in_batches, counting.outputs, 1)
        density = Density(outputs, self._gradients if job.programs.is_differentiable else None)
        spent = job.target.num_spent if ledger is None else ledger.spent
        self._meter = Meter(density, job.domain.space, spent, 0)
        clock, rest = job.options.clock, (1 - GIVE_UP) * job.options.clock.left(END)
        self._is_late = lambda: clock.left(END) < max(rest, 0)
        self._meter.is_late = lambda: self._is_searching and self._is_late()
        self._is_searching = False
        self._began, self._first_spent = time.perf_counter(), spent
        self._guess = seconds_a_call + _OVERHEAD
        self._budget: Budget = self._wanted() if keeper.is_new else self._within(keeper.cap)
        keeper.cap, sizes = self._budget.cap, self._budget.sizes(job.options.num_components)
        self._problem = self._meter.problem(cast(job.domain.hints, np.float64), sizes)

    def fit(self) -> Ledger | None:
        """`None` if the checkpoint holds the outcome already."""
        keeper, problem, meter, warm = self._keeper, self._problem, self._meter, self._job.warm
        check_adapter(self._job, lambda points: self._call(counting.outputs, (points,))[1])
        keeper.verify(lambda points: self._call(counting.outputs, (points,))[1:])
        if keeper.outcome is not None:
            return None
        self._host.progress.start_budget(meter.spent, self._wanted().cap)
        if (ledger := keeper.ledger) is None and warm is not None:
            ledger = plan.begin_warm(problem, meter, self._budget, warm)
        return self._steps(ledger or plan.begin(problem, self._budget, meter.spent), "drawing")

    def draw(self, fitted: Ledger | None) -> WeightedRun:
        if fitted is None:
            assert self._keeper.outcome is not None
            return self._keeper.outcome
        ledger, problem = self._steps(fitted, None), self._problem
        values = finite_or_lowest(ledger.draws.values)
        if not np.isfinite(values).any():
            raise NoSupportError(
                f"{self._job.domain.subject} must be finite somewhere, but was not at any of "
                f"{len(values):,} draws. Pass a point inside the support in starts, or a larger "
                f"{'max_seconds' if self._budget.cap < self._most else 'max_evaluations'}."
            )
        probe = best_of(problem, ledger.draws.points.T, values, ledger.spent)
        check_probe(self._job.domain, probe)
        answer = conclude(problem, self._budget, ledger, probe)
        self._host.progress.found(len(set(answer.modes[answer.weights > 0].tolist())))
        self._host.progress.name("done", ledger.spent, self._budget.cap)
        warmth = CARRIED if ledger.proposals[0].beta == 1 else REFITTED if self._job.warm else COLD
        is_late = np.array(self._budget.cap < self._most)
        notes = answer.notes._replace(is_late=is_late, warmth=np.array(warmth, np.int32))
        outcome = outcome_of(ledger, answer._replace(notes=notes), self._budget.cap)
        self._keeper.close(outcome)
        return outcome

    def _steps(self, ledger: Ledger, last: str | None) -> Ledger:
        """Until the next stage is the `last`, or there is none."""
        keeper, problem, progress = self._keeper, self._problem, self._host.progress
        while True:
            # A step that was interrupted is finished under its old budget, so its calls are kept.
            if self._budget != (wanted := self._wanted(ledger)) and not keeper.has_unfiled_calls:
                # Late in a timed run the cap grows only because the last draws come fast.
                is_early = self._meter.spent - self._first_spent < _EARLY * wanted.cap
                if self._job.options.max_seconds is None or is_early:
                    ledger = plan.extend(problem, wanted, ledger)
                self._budget = wanted
                keeper.file(ledger, wanted.cap)
            stage = plan.next_stage(problem, self._budget, ledger)
            if stage == "searching" and self._is_late():
                stage = "drawing"
            if stage in (None, last) and self._budget == wanted:
                return ledger
            if stage is not None:
                if progress.is_shown and stage == "searching":
                    basins = Basins.of(problem, ledger.student(problem), ledger.log_z)
                    progress.found(len(basins.weights))
                progress.name(stage, ledger.spent, wanted.cap)
                self._is_searching = stage == "searching"
                ledger = plan.step(problem, self._meter, self._budget, ledger, self._job.key, stage)
            keeper.file(ledger, self._budget.cap)

    def _within(self, cap: int) -> Budget:
        return Budget(cap, self._job.domain.layout.size, self._job.options.effort)

    def _wanted(self, ledger: Ledger | None = None) -> Budget:
        """Under a clock, the calls that there is time to make, at the pace so far, and to weigh."""
        if self._job.options.max_seconds is None:
            return self._within(self._most)
        spent, weighing = self._meter.spent, 0.0 if ledger is None else self._weighing(ledger)
        left = self._job.options.clock.left(END) - _CLOSING - weighing * spent
        made, seconds = spent - self._first_spent, time.perf_counter() - self._began
        cap = spent + max(left, 0) / ((seconds / made if made else self._guess) + weighing)
        return self._within(min(max(int(cap), self._first_spent + _LEAST_CALLS), self._most))

    def _weighing(self, ledger: Ledger) -> float:
        """The seconds that each draw will take at the end, when it meets every proposal."""
        q, points = ledger.student(self._problem), ledger.draws.points[-_TIMED_DRAWS:].T
        if len(points.T) < _TIMED_DRAWS:
            return 0.0
        began = time.perf_counter()
        q.logdensity(points)
        count = sum(proposal.beta == 1 for proposal in ledger.proposals) + _PASSES
        return count * (time.perf_counter() - began) / _TIMED_DRAWS

    def _call(self, function: Callable[..., list[Array]], inputs: tuple) -> list[Array]:
        found = function(self._job, *inputs)
        self._host.check()
        return found

    def _in_batches(self, function: Callable, price: int, points: Array) -> list[Array]:
        parts, call = [], functools.partial(self._call, function)
        for batch in np.array_split(points, -(-points.shape[1] // BATCH), axis=1):
            parts.append(self._keeper.remembered(call, (batch,)))
            self._host.progress.spend(price * batch.shape[1])
        return join(*parts)

    def _gradients(self, points: Array) -> Array:
        return self._in_batches(counting.gradients, 3, points)[0].T
