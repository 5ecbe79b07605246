"""Opening a checkpoint. Nothing here writes."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from raptor_jax.draw.records import ChainRun, first_totals
from raptor_jax.driver.checkpoints import files, ledger_schema
from raptor_jax.fit.outcome import Frozen
from raptor_jax.result import archives, saving, schema, trees
from raptor_jax.result.result import Result
from raptor_jax.result.summarising import Form, placed, summarise
from raptor_jax.space.exchanges import Symmetries
from raptor_jax.space.fold import Fold
from raptor_jax.space.integers import Treatment

T = TypeVar("T")


def as_folder(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(
            f"{name} must be the path of a folder, but got {path!r}. Pass a str or Path."
        )
    return Path(path).expanduser().absolute()


def holds_run(folder: Path) -> bool:
    """Whether a run has begun in the folder. If not, it must be empty."""
    names = {name for name in os.listdir(folder) if not name.startswith(".")}
    if schema.RUN in names:
        return True
    if names & set(schema.FILES):
        raise files.damaged(folder / schema.RUN, "is missing")
    if others := sorted(names - {schema.RUN + archives.PARTIAL}):
        raise files.foreign(folder, f"holds other files, such as {others[0]}")
    return False


def _header_in(path: Any) -> dict[str, Any] | None:
    run = None if path is None else as_folder("checkpoint", path) / schema.RUN
    return files.read_archive(run)[0] if run and os.path.exists(run) else None


def is_weighted_run(path: Any) -> bool | None:
    """`None` if no run has begun there."""
    header = _header_in(path)
    return None if header is None else header["settings"].get("has_budget", False)


def is_older_run(path: Any) -> bool:
    """Whether a run of version 4 or older is there. To go on, its target must be built as it was.

    Those sampled every prior as it is, from a plain table, took NumPyro's angles for intervals, and
    checked no parameters.
    """
    return (header := _header_in(path)) is not None and header["version"] < 5


def stored_symmetries(path: Any) -> tuple[Symmetries, Fold | None] | None:
    """Those that the run there assumes, if one has begun."""
    if (header := _header_in(path)) is None:
        return None
    arrays = files.read_archive(as_folder("checkpoint", path) / schema.RUN)[1]
    return schema.read_presentation(header).symmetries, schema.read_fold(arrays)


def stored_treatment(path: Any) -> Treatment | None:
    header = _header_in(path)
    return None if header is None else schema.read_presentation(header).treatment


def read_file(path: Path, read: Callable[[schema.Arrays], T]) -> tuple[dict[str, Any], T]:
    header, arrays = files.read_archive(path)
    try:
        return header, read(schema.migrate(header["version"], arrays))
    except KeyError as error:
        raise files.damaged(path, f"lacks the entry {error}") from None


class Saved:
    """The contents of a checkpoint, checked for damage. A run may be writing to it meanwhile."""

    def __init__(self, folder: Path) -> None:
        self.header, self.run = files.read_archive(folder / schema.RUN)
        self.frozen: Frozen | None = None
        self.num_draws = self.checksum = self.num_wanted = 0
        has_draws = (folder / schema.PROGRESS).exists() or (folder / schema.DRAWS).exists()
        if not has_draws and not (folder / schema.WARMUP).exists():
            return
        try:
            self.space = schema.read_space(self.run)
            self.warmup_header, arrays = files.read_archive(folder / schema.WARMUP)
            self.warmup = schema.migrate(self.warmup_header["version"], arrays)
            self.frozen = schema.read_frozen(self.warmup, self.space)
            self.state, self.totals = self.frozen.state, first_totals(self.frozen)
            self.rows = rows_in(folder, self.header)
            if has_draws:
                counts, arrays = files.read_archive(folder / schema.PROGRESS)
                self.state, self.totals = schema.read_progress(arrays, self.state)
                self.num_draws, self.checksum = counts["num_draws"], counts["checksum"]
                self.num_wanted = counts["num_wanted"]
        except KeyError as error:
            raise files.damaged(folder, f"lacks the entry {error}") from None
        self.rows.check(self.num_draws, self.checksum)


def rows_in(folder: Path, header: dict[str, Any]) -> files.Rows:
    width = header["settings"]["num_chains"]
    return files.Rows(folder / schema.DRAWS, schema.record_dtype(header), width)


def load(path: str | os.PathLike) -> Result:
    """The `Result` in a file from `Result.save`, or in a checkpoint's folder that has draws.

    No density or model is needed. A checkpoint's draws that are too large for memory are read-only
    NumPy maps of its file. A position that was a NamedTuple or another class comes back as a named
    tuple with the same fields.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     options = {"num_draws": 50, "progress": False, "checkpoint": folder}
        ...     result = rj.sample(0, lambda x: -(x**2) / 2, 0.0, **options)
        ...     bool((rj.load(folder).draws == result.draws).all())
        True
    """
    folder = saving.as_path(path)
    if folder.is_file():
        return placed(saving.read_result(folder))
    if not folder.is_dir():
        raise ValueError(
            f"path must be a saved result or a checkpoint's folder, but {folder} does not exist. "
            "Check the path."
        )
    if not holds_run(folder):
        raise files.foreign(folder, "is empty")
    saved = Saved(folder)
    read = _weighted if saved.header["settings"].get("has_budget") else _chains
    return placed(read(folder, saved))


def _form(saved: Saved, num_draws: int) -> Form:
    header, settings = saved.header, saved.header["settings"]
    return Form(
        layout=schema.read_layout(header),
        space=schema.read_space(saved.run),
        presentation=schema.read_presentation(header),
        is_trimmed=settings["num_components"] is None,
        key=np.array(settings["key"], np.uint32),
        shape=(settings["num_chains"], num_draws),
        aux=trees.decode(header["aux"]),
    )


def _weighted(folder: Path, saved: Saved) -> Result:
    """The outcome under the last budget that was spent in full."""
    if not (folder / schema.OUTCOME).exists():
        raise ValueError(
            f"checkpoint must hold draws, but the run in {folder} has not yet spent its budget. "
            "Repeat the call to rj.sample to resume it."
        )
    counts, outcome = read_file(folder / schema.OUTCOME, ledger_schema.read_outcome)
    return summarise(outcome, _form(saved, counts["num_draws"]))


def _chains(folder: Path, saved: Saved) -> Result:
    if saved.frozen is None or not saved.num_draws:
        raise ValueError(
            f"checkpoint must hold draws, but the run in {folder} has not got past warm-up. "
            "Repeat the call to rj.sample to resume it."
        )
    form = _form(saved, min(saved.num_draws, saved.num_wanted))
    kept = schema.read_records(saved.rows.mapped(form.shape[1]), jax.tree.structure(form.aux))
    return summarise(ChainRun(kept, saved.frozen, saved.totals), form)
