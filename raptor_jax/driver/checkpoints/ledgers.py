"""Saving a run with a budget: its ledger after each step, and the calls of the step in hand."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from raptor_jax.base.backend import Array, finite_or_lowest
from raptor_jax.draw.weighted import WeightedRun
from raptor_jax.driver.checkpoints import files, identity, ledger_schema
from raptor_jax.driver.checkpoints.journal import Journal
from raptor_jax.driver.checkpoints.locking import locked
from raptor_jax.driver.checkpoints.probing import check_ledger
from raptor_jax.driver.checkpoints.reading import as_folder, holds_run, read_file
from raptor_jax.engine.job import Job
from raptor_jax.fit.budget.ledger import Ledger
from raptor_jax.result import schema

_PROBES = 2  # the highest of the first points, by which the density is known until a step ends


class Keeper:
    """Keeps nothing. `_FolderKeeper` keeps the run in a checkpoint.

    Attributes:
        cap: under which the ledger's next step is taken.
        outcome: of a run that has finished under the job's own cap.
    """

    has_unfiled_calls, is_new = False, True

    def __init__(self, cap: int) -> None:
        self.cap = cap
        self.ledger: Ledger | None = None
        self.outcome: WeightedRun | None = None

    def verify(self, outputs: Callable[[Array], list[Array]]) -> None:
        """Refuse a density other than the one that any stored work came from."""

    def remembered(self, call: Callable[[tuple], list[Array]], inputs: tuple) -> list[Array]:
        return call(inputs)

    def file(self, ledger: Ledger, cap: int) -> None:
        """Take the ledger after a step."""

    def close(self, outcome: WeightedRun) -> None:
        """Take the outcome."""


@contextlib.contextmanager
def open_ledger(job: Job, cap: int, path: Any) -> Iterator[Keeper]:
    folder = as_folder("checkpoint", path)
    with locked(folder):
        yield _FolderKeeper(job, cap, folder)


def _highest(points: Array, values: Array) -> tuple[Array, Array]:
    rows = np.argsort(-finite_or_lowest(values), stable=True)[:_PROBES]
    return points[:, rows], values[rows]


class _FolderKeeper(Keeper):
    def __init__(self, job: Job, cap: int, folder: Path) -> None:
        super().__init__(cap)
        self._job, self._folder, self._header = job, folder, identity.describe(job)
        self._journal, self._wanted = Journal(folder / schema.JOURNAL, True), cap
        self._probes: tuple[Array, Array] | None = None
        if not holds_run(folder):
            return
        header, arrays = files.read_archive(folder / schema.RUN)
        identity.check_same_call(folder, header, self._header)
        self._probes = arrays["probe_points"], arrays["probe_values"]
        self.has_unfiled_calls = (folder / schema.JOURNAL).exists()
        if (folder / schema.LEDGER).exists() or (folder / schema.OUTCOME).exists():
            header, self.ledger = read_file(folder / schema.LEDGER, ledger_schema.read_ledger)
        self.cap, self.is_new = header["cap"], False
        if cap < self.cap:
            raise identity.mismatch(folder, f"max_evaluations={self.cap:,}, which may only grow")
        if (folder / schema.OUTCOME).exists():
            self._shape, outcome = read_file(folder / schema.OUTCOME, ledger_schema.read_outcome)
            self.outcome = outcome if outcome.cap == cap else None

    def verify(self, outputs: Callable[[Array], list[Array]]) -> None:
        if self.ledger is not None:
            check_ledger(self._folder, self._job, self.ledger.draws, self._wanted, outputs)
        elif self._probes is not None:
            dtype = self._job.domain.layout.dtype
            identity.check_same_density(self._folder, lambda x: outputs(x)[0], *self._probes, dtype)
        if self.outcome is not None and self._shape["num_draws"] != self._job.options.num_draws:
            self.close(self.outcome)

    def remembered(self, call: Callable[[tuple], list[Array]], inputs: tuple) -> list[Array]:
        def introduced(inputs: tuple) -> list[Array]:
            outputs = call(inputs)
            if self._probes is None:
                self._probes, header = _highest(inputs[0], outputs[1]), {"cap": self.cap}
                identity.introduce(self._folder, self._job, self._header | header, *self._probes)
            return outputs

        with identity.explained(self._folder):
            return self._journal.remembered(introduced, inputs)

    def file(self, ledger: Ledger, cap: int) -> None:
        self.cap, self.has_unfiled_calls = cap, False
        if not len(ledger.draws.values):
            return
        with identity.explained(self._folder):
            arrays = ledger_schema.write_ledger(ledger)
            files.write_archive(self._folder / schema.LEDGER, {"cap": cap}, arrays)
            (self._folder / schema.JOURNAL).unlink(missing_ok=True)
        self._journal = Journal(self._folder / schema.JOURNAL, True)

    def close(self, outcome: WeightedRun) -> None:
        with identity.explained(self._folder):
            header, arrays = (
                {"num_draws": self._job.options.num_draws},
                ledger_schema.write_outcome(outcome),
            )
            files.write_archive(self._folder / schema.OUTCOME, header, arrays)
