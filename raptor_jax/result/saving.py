"""A result as one file. docs/long-runs.md describes the format.

A record's arrays go under the names of its fields, so renaming one needs a new version and a
migration. A stored file in the tests guards against doing so unawares.
"""

import contextlib
import dataclasses
import os
import uuid
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from raptor_jax.base.backend import Tree, flatten, is_traced
from raptor_jax.diagnostics.advice import Figures
from raptor_jax.diagnostics.combinations import WellFigures
from raptor_jax.diagnostics.evidence import Evidence
from raptor_jax.diagnostics.mixing import Mixing
from raptor_jax.diagnostics.weighted import Quarters, Reliability
from raptor_jax.fit.outcome import Notes
from raptor_jax.fit.warm.earlier import Earlier, Seeds
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.result import archives, schema, trees
from raptor_jax.result.description import Description
from raptor_jax.result.pointwise import Observations
from raptor_jax.result.result import Details, Memory, Result
from raptor_jax.result.symmetry.folding import Listing
from raptor_jax.space.bounds import Columns, Space
from raptor_jax.space.exchanges import Symmetries
from raptor_jax.space.fold import Fold
from raptor_jax.space.integers import Treatment
from raptor_jax.space.layout import Layout

FORMAT = "raptor_jax result"
VERSION = 1

_PLAIN = "logdensity", "mode", "is_accepted", "mixture", "num_evaluations"
_RECORDS: dict[str, Any] = {
    "mixture": Mixture,
    "details": Details,
    "details.figures": Figures,
    "details.figures.parameters": Mixing,
    "details.figures.modes": Mixing,
    "details.figures.evidence": Evidence,
    "details.figures.notes": Notes,
    "details.figures.reliability": Reliability,
    "details.figures.reliability.quarters": Quarters,
    "details.figures.lattice": WellFigures,
    "details.transformed": Mixing,
    "details.listing": Listing,
    "details.listing.parameters": Mixing,
    "space.columns": Columns,
    "space.fold": Fold,
    "seeds": Seeds,
}
_SPACE = "lower", "upper", "periods", "columns"
_FIT = "fit."


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f"path must be that of a file, but got {path!r}. Pass a str or Path.")
    return Path(path).expanduser().absolute()


def write_result(result: Result, path: Any, has_likelihood: bool | None) -> None:
    path = as_path(path).resolve()  # so that a link is written through, and not replaced
    if is_traced(result):
        raise TypeError(
            "save writes a file, which cannot be done inside jax.jit or jax.vmap. Return the "
            "Result from the traced function, and save it outside."
        )
    if path.is_dir():
        raise IsADirectoryError(f"path must name a file, but {path} is a folder. Add a name.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"path must lie in a folder, but {path.parent} is none. Make it.")
    space, layout, is_single = result._details.space, result._layout, result.logdensity.ndim == 2
    nothing: Any = None
    arrays = _written("details", result._details._replace(space=nothing))
    for name in _PLAIN:
        arrays |= _written(name, getattr(result, name))
    for name in *_SPACE, "fold":
        arrays |= _written(f"space.{name}", getattr(space, name))
    for name, tree in ("draws", result._sampled), ("aux", result.aux):
        arrays |= {f"{name}.{index}": leaf for index, leaf in enumerate(jax.tree.leaves(tree))}
    if is_single and (earlier := result._fit.earlier) is not None:
        fit = {} if earlier.frozen is None else schema.write_frozen(earlier.frozen)
        arrays |= _written("seeds", earlier.seeds) | {_FIT + k: x for k, x in fit.items()}
    model, more = _write_model(result, has_likelihood if is_single else None)
    arrays = {name: np.asarray(array) for name, array in (arrays | more).items()}
    # NumPy's format knows only its own types, and JAX has more, such as bfloat16.
    foreign = {name: x.dtype.name for name, x in arrays.items() if x.dtype.kind == "V"}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "position": trees.encode(layout.unflatten(np.zeros(layout.size))),
        "shapes": layout.shapes,
        "dtype": layout.dtype.name,
        "draws": trees.encode(result._sampled),
        "aux": trees.encode(result.aux),
        "names": [layout.leaf_names, result._shown.leaf_names],
        "kinds": [space.has_boxes, space.has_edges],
        "model": model,
        "integers": result._fit.treatment,
        "symmetries": result._symmetries,
        "dtypes": foreign,
        "entries": list(arrays),
    }
    arrays |= {name: arrays[name].view(f"u{arrays[name].itemsize}") for name in foreign}
    archives.write(path, header, arrays, f".{uuid.uuid4().hex[:8]}")


def read_result(path: Path) -> Result:
    def refusal(fault: str, remedy: str) -> ValueError:
        return ValueError(f"path must be a file from Result.save, but {path} {fault}. {remedy}.")

    foreign = refusal("is something else", "Check the path; for a checkpoint, pass its folder")
    damaged = refusal("is truncated or corrupt", "Restore it from a copy")
    with open(path, "rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise foreign
        file.seek(0)
        try:
            header, arrays = archives.read(file)
        except archives.CorruptError as error:
            raise (foreign if "allow_pickle" in str(error.__cause__) else damaged) from error
    if header.get("format") != FORMAT:
        raise foreign
    try:
        if header["version"] > VERSION:
            raise refusal(
                f"has format version {header['version']}, which is newer than {VERSION}",
                "Upgrade raptor_jax",
            )
        return _built(header, {name: arrays[name] for name in header["entries"]})
    except (KeyError, TypeError, IndexError) as error:
        raise damaged from error


def _built(header: dict[str, Any], arrays: schema.Arrays) -> Result:
    arrays |= {name: arrays[name].view(jnp.dtype(kind)) for name, kind in header["dtypes"].items()}

    def tree(name: str) -> Tree:
        leaves, structure = flatten(trees.decode(header[name]))
        return structure.unflatten([arrays[f"{name}.{index}"] for index in range(len(leaves))])

    fields = {name: _read(name, arrays) for name in _PLAIN} | {"draws": tree("draws")}
    if np.ndim(fields["num_evaluations"]) == 0:
        fields["num_evaluations"] = int(fields["num_evaluations"])
    fields["_mixture"] = fields.pop("mixture")
    space = Space(*[*(_read(f"space.{name}", arrays) for name in _SPACE), *header["kinds"]])
    space = space.folded(_read("space.fold", arrays))
    earlier, (sampled, shown) = None, map(tuple, header["names"])
    if (seeds := _read("seeds", arrays)) is not None:
        fit = {k.removeprefix(_FIT): x for k, x in arrays.items() if k.startswith(_FIT)}
        earlier = Earlier(seeds, schema.read_frozen(fit, space) if fit else None)
    return Result(
        **fields,
        aux=tree("aux"),
        _details=_read("details", arrays)._replace(space=space),
        _layout=_labelled(schema.read_layout(header), sampled),
        _model=_read_model(header["model"], arrays),
        _fit=Memory(earlier, treatment=Treatment.from_json(header["integers"])),
        _labels=_labelled(Layout.of(fields["draws"]), shown).labels,
        _symmetries=Symmetries.from_json(header["symmetries"]),
    )


def _labelled(layout: Layout, names: tuple[str, ...]) -> Layout:
    return (
        layout if tuple(layout.leaf_names) == names else dataclasses.replace(layout, labels=names)
    )


def _written(name: str, value: Any) -> schema.Arrays:
    if value is None or name not in _RECORDS:
        return {} if value is None else {name: value}
    parts = (_written(f"{name}.{field}", part) for field, part in value._asdict().items())
    return {key: array for part in parts for key, array in part.items()}


def _read(name: str, arrays: schema.Arrays) -> Any:
    if name not in _RECORDS:
        return arrays[name][()] if name in arrays else None
    if not any(key.startswith(f"{name}.") for key in arrays):
        return None
    return _RECORDS[name]._make(
        _read(f"{name}.{field}", arrays) for field in _RECORDS[name]._fields
    )


def _write_model(result: Result, has_likelihood: bool | None) -> tuple[dict, schema.Arrays]:
    """A batch keeps no observations."""
    model, found = result._model, Observations({}, {}, ())
    if result.logdensity.ndim == 2:
        variables = zip(result._shown.leaf_names, jax.tree.leaves(result._sampled), strict=True)
        found = model.observations(dict(variables), has_likelihood)
    coords = {name: _labels(labels) for name, labels in model.coords}
    groups = {"data": found.data, "terms": found.terms, "coords": coords}
    groups["constants"] = model.constants or {}
    header: dict[str, Any] = {"plates": model.plates, "improper": model.improper}
    header |= {"masked": found.masked, "is_model": model.is_model} | {
        group: list(tables) for group, tables in groups.items()
    }
    arrays = {f"{k}.{i}": x for k, tables in groups.items() for i, x in enumerate(tables.values())}
    return header | {"has_data": model.has_data and has_likelihood is not False}, arrays


def _read_model(header: dict[str, Any], arrays: schema.Arrays) -> Description:
    data, terms, coords, constants = (
        {name: arrays[f"{group}.{index}"] for index, name in enumerate(header[group])}
        for group in ("data", "terms", "coords", "constants")
    )
    return Description(
        plates=tuple((site, tuple(axes)) for site, axes in header["plates"]),
        has_data=header["has_data"],
        coords=tuple(
            (k, tuple(x if x.dtype.kind == "M" else x.tolist())) for k, x in coords.items()
        ),
        improper=tuple(header["improper"]),
        is_model=header["is_model"],
        constants=constants or None,
        stored=Observations(data, terms, tuple(header["masked"])),
    )


def _labels(labels: tuple) -> np.ndarray:
    """Numbers, dates or text. Anything else is kept as its text."""
    with contextlib.suppress(ValueError, TypeError):
        is_date = all(hasattr(label, "year") for label in labels)
        array = np.array(labels, "datetime64[us]" if is_date else None)
        if array.ndim == 1 and array.dtype.kind in "biufUM":
            return array
    return np.array(list(map(str, labels)))
