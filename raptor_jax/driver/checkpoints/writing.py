"""Saving a run as it goes, and resuming it."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from raptor_jax.base.backend import Tree
from raptor_jax.draw.records import Kept, Totals
from raptor_jax.draw.stores import Store
from raptor_jax.driver.checkpoints import files, identity
from raptor_jax.driver.checkpoints.journal import Journal
from raptor_jax.driver.checkpoints.locking import locked
from raptor_jax.driver.checkpoints.reading import Saved, as_folder, holds_run, rows_in
from raptor_jax.engine.job import Job
from raptor_jax.fit.outcome import Frozen
from raptor_jax.fit.problem import Problem
from raptor_jax.result import schema
from raptor_jax.samplers.frozen import CHUNK
from raptor_jax.target import devices

_MOST_PROBES = 128  # of the first points, and again of the draws, by which a density is known


@contextlib.contextmanager
def open_folder(job: Job, path: Any) -> Iterator[Store]:
    """Lock the folder, and take up whatever run it holds."""
    folder = as_folder("checkpoint", path)
    is_writer = not devices.spans_processes(job.mesh) or jax.process_index() == 0
    with contextlib.ExitStack() as stack:
        with devices.together(job.mesh):
            if is_writer:
                stack.enter_context(locked(folder))
        with devices.together(job.mesh):
            store = FolderStore(job, folder, is_writer)
        yield store


def discard(job: Job) -> None:
    """Empty the job's checkpoint, if it has one."""
    if job.options.checkpoint is None:
        return
    with devices.together(job.mesh):
        if not devices.spans_processes(job.mesh) or jax.process_index() == 0:
            empty(as_folder("checkpoint", job.options.checkpoint))


def empty(folder: Path, *others: str) -> None:
    """Delete a checkpoint's own files, and any others that are named."""
    with locked(folder):
        for name in *schema.FILES[::-1], *others:
            (folder / name).unlink(missing_ok=True)


class FolderStore(Store):
    """Across processes, all of them read the folder and the first one writes it."""

    is_durable = True

    def __init__(self, job: Job, folder: Path, is_writer: bool) -> None:
        super().__init__(job)
        self._folder, self._is_writer = folder, is_writer
        self._header = identity.describe(job)
        self._rows, self._journal = (
            rows_in(folder, self._header),
            Journal(folder / schema.JOURNAL, is_writer),
        )
        self._checksum = self._num_wanted = 0
        if not folder.is_dir():
            raise files.foreign(folder, "is not on a file system that all processes share")
        self._saved = saved = Saved(folder) if holds_run(folder) else None
        if saved is None:
            return
        identity.check_same_call(folder, saved.header, self._header)
        self.num_spent = saved.header.get("num_spent", self.num_spent)
        if saved.frozen is not None:
            self.frozen, self.has_gradient = saved.frozen, saved.warmup_header["has_gradient"]
            self.state, self.totals, self.num_draws = saved.state, saved.totals, saved.num_draws
            self._checksum, self._num_wanted = saved.checksum, saved.num_wanted

    def verify(self, problem: Problem) -> None:
        if self._saved is None:
            return
        for arrays in [self._saved.run, *([self._saved.warmup] if self.frozen else [])]:
            probes = arrays["probe_points"], arrays["probe_values"]
            identity.check_same_density(
                self._folder, problem.evaluate, *probes, problem.chain_dtype
            )
        # A callback's aux may well differ from call to call, as a time or a simulation does.
        if self.job.target.keeps_aux and self.num_draws and not self.job.target.has_callbacks:
            self._verify_aux()

    def _verify_aux(self) -> None:
        """Data that only the aux reads would not show in the log density."""
        job = self.job
        records = self._rows.mapped(self.num_draws)[-CHUNK:]
        kept = schema.read_records(records, jax.tree.structure(job.programs.aux_shapes))
        fresh = job.aux(np.array(kept.position), np.array(kept.logdensity))
        for old, new in zip(*map(jax.tree.leaves, (kept.aux, fresh)), strict=True):
            if not identity.is_same_aux(old, new, kept.position.dtype):
                raise identity.mismatch(
                    self._folder, "another density or other data: its aux has changed"
                )

    def introduce(self, points: np.ndarray, values: np.ndarray) -> None:
        with devices.together(self.job.mesh):
            if self._saved is None and self._is_writer:
                probes = points[:, :_MOST_PROBES], values[:_MOST_PROBES]
                identity.introduce(self._folder, self.job, self._header, *probes)

    def remembered(self, call: Callable[[tuple], Tree], inputs: tuple) -> Tree:
        with identity.explained(self._folder):
            return self._journal.remembered(call, inputs)

    def begin(self, frozen: Frozen, has_gradient: bool, problem: Problem) -> None:
        super().begin(frozen, has_gradient, problem)
        points = frozen.state.position[:_MOST_PROBES].T
        arrays = {"probe_points": points, "probe_values": problem.evaluate(points)}
        with devices.together(self.job.mesh), identity.explained(self._folder):
            if self._is_writer:
                arrays |= schema.write_frozen(frozen)
                header = {"has_gradient": has_gradient}
                files.write_archive(self._folder / schema.WARMUP, header, arrays)

    def append(self, kept: Kept, moved: tuple, totals: Totals) -> None:
        with devices.together(self.job.mesh), identity.explained(self._folder):
            if self.num_draws == 0:
                self._commit()  # so that draws without a count are always a sign of damage
            super().append(kept, moved, totals)
            self._commit()

    def draws(self) -> Kept:
        with devices.together(self.job.mesh), identity.explained(self._folder):
            if self._num_wanted < self.job.options.num_draws:
                self._commit()
        return self._first(min(self.job.options.num_draws, self.num_draws))

    def so_far(self) -> Kept:
        return self._first(self.num_draws)

    def _first(self, count: int) -> Kept:
        structure = jax.tree.structure(self.job.programs.aux_shapes)
        return schema.read_records(self._rows.mapped(count), structure)

    def _write(self, kept: Kept) -> None:
        if self._is_writer:
            records = schema.write_records(kept, schema.record_dtype(self._header))
            self._checksum = self._rows.append(records, self.num_draws, self._checksum)

    def _commit(self) -> None:
        self._num_wanted = max(self._num_wanted, self.job.options.num_draws)
        if self._is_writer:
            counts = {"num_draws": self.num_draws, "num_wanted": self._num_wanted}
            arrays = schema.write_progress(self.state, self.totals)
            files.write_archive(
                self._folder / schema.PROGRESS, counts | {"checksum": self._checksum}, arrays
            )
            (self._folder / schema.JOURNAL).unlink(missing_ok=True)
