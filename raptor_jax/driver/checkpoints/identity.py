"""Telling whether a call is the one that began a checkpoint."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from raptor_jax.base.backend import Array
from raptor_jax.draw.records import draw_shapes
from raptor_jax.driver.checkpoints import files
from raptor_jax.driver.checkpoints.locking import unwritable
from raptor_jax.engine.job import Job
from raptor_jax.result import schema
from raptor_jax.target.tracing.reading import digest

_OPTIONS = "num_chains", "thin", "num_components", "effort"


def describe(job: Job) -> dict[str, Any]:
    """All that the draws depend on, but the density, which is known by its values."""
    domain, (_, arrays, constants) = job.domain, job.target.arguments
    plain = [repr(x) for x in constants if isinstance(x, str | bytes | int | complex)]
    data = [x for x in arrays if x is not None]
    data += [x for x in constants if isinstance(x, float | np.ndarray | np.generic)]
    settings = {
        "key": job.key.tolist(),
        "dtype": domain.layout.dtype.name,
        **{name: getattr(job.options, name) for name in _OPTIONS},
        "has_aux": job.target.has_aux,
        "has_prior": job.target.presentation.has_prior,
        "has_budget": job.is_weighted,
        "has_warm_start": job.warm is not None,
    }
    digests = {
        "data in args": [digest(array) for array in (plain, *data)],
        "bounds or periodic flags": list(map(digest, schema.write_space(domain.space).values())),
        **{name: list(map(digest, arrays)) for name, arrays in domain.given.items()},
        **({"warm_start": [digest(job.options.warm_start.mixture.means)]} if job.warm else {}),
    }
    return {
        "settings": settings,
        "digests": digests,
        "num_spent": int(job.target.num_spent),
        **schema.write_shapes(domain.layout, draw_shapes(job)),
        **schema.write_presentation(job.target.presentation),
    }


def introduce(folder: Path, job: Job, header: dict[str, Any], points: Array, values: Array) -> None:
    """Write the file that makes the folder a checkpoint, with some of the density's values."""
    arrays = {"probe_points": points, "probe_values": values} | schema.write_space(job.domain.space)
    try:
        files.write_archive(folder / schema.RUN, header, arrays)
    except OSError as error:
        raise unwritable(folder, error) from error


def check_same_call(folder: Path, old: dict[str, Any], new: dict[str, Any]) -> None:
    if (had_budget := old["settings"].get("has_budget", False)) != new["settings"]["has_budget"]:
        points = "weighted points, which max_evaluations or a short max_seconds asks for"
        raise mismatch(folder, points if had_budget else "chains, and so with no max_evaluations")
    for name, value in new["settings"].items():
        if (was := old["settings"].get(name, False)) != value:
            raise mismatch(folder, f"other settings: {name} was {was}, and is now {value}")
    for name, value in new["digests"].items():
        if old["digests"].get(name, value) != value:
            raise mismatch(folder, f"different {name}")
    for name in "position", "shapes", "aux", "aux_leaves":
        if old[name] != new[name]:
            raise mismatch(folder, "another structure of position or aux")


def check_same_density(
    folder: Path, evaluate: Callable[[Array], Array], points: Array, old: Array, dtype: np.dtype
) -> None:
    new = evaluate(points)
    # Another machine or release may round differently, at the end or on the way.
    epsilon, finite = float(np.finfo(dtype).eps), abs(old[np.isfinite(old)])
    slack = 16 * epsilon * min(1 + (np.median(finite) if len(finite) else 0), 100)
    if not np.allclose(new, old, 16 * epsilon, slack, equal_nan=True):
        nudged = evaluate(points * (1 + 4 * epsilon))
        slack += np.nan_to_num(abs(nudged - new), posinf=0)
    is_same = np.isclose(new, old, 16 * epsilon, slack, equal_nan=True)
    for index in np.flatnonzero(~is_same)[:1]:
        change = f"it gave {old[index]:.9g} at a point where it now gives {new[index]:.9g}"
        raise mismatch(folder, f"another density or other data: {change}")


def is_same_aux(old: Array, new: Array, dtype: np.dtype) -> bool:
    """Of shape (chain, draw, ...). Far looser than rounding: an aux may be ill conditioned."""
    slack = np.finfo(dtype).eps ** 0.5
    scale = np.nan_to_num(abs(old.astype(complex)), posinf=0).mean((0, 1))
    is_same = np.isclose(new, old, slack, slack * scale, equal_nan=True)
    return not (is_same.size and (is_same.mean((0, 1)) < 0.5).any())


def mismatch(folder: Path, difference: str) -> ValueError:
    return ValueError(
        f"checkpoint must be resumed by the call that began it, but {folder} was made with "
        f"{difference}. Repeat that call, or use a new folder."
    )


@contextlib.contextmanager
def explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        error.add_note(
            f"The checkpoint in {folder} keeps all that was saved before this. Once the cause is "
            "mended, repeat the call to resume."
        )
        raise
