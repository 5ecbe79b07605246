"""Which array goes under which name in a checkpoint, and in the fit that a saved result keeps.

The names are written out, not taken from the classes, so that renaming a field cannot change the
format. A new version gets a migration from the arrays of the one before.
"""

from typing import Any

import jax
import numpy as np

from raptor_jax.approximation.conditional import Conditional
from raptor_jax.approximation.funnel import Funnel
from raptor_jax.approximation.maps import Maps
from raptor_jax.approximation.product import Wells
from raptor_jax.approximation.regression import Regression
from raptor_jax.approximation.rescaling import Rescaling
from raptor_jax.draw.records import Kept, Totals
from raptor_jax.fit.labelling.modes import Partition
from raptor_jax.fit.outcome import Frozen, Notes
from raptor_jax.mixture.factors import Factors
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.result import trees
from raptor_jax.samplers.jumping import Tuning
from raptor_jax.samplers.state import Adaptation, State
from raptor_jax.samplers.transported import Transport, transport_of
from raptor_jax.space.bounds import Space
from raptor_jax.space.exchanges import Symmetries
from raptor_jax.space.fold import Fold
from raptor_jax.space.integers import Treatment
from raptor_jax.space.layout import Layout
from raptor_jax.space.periodic import Window
from raptor_jax.target.target import Presentation

RUN, JOURNAL, WARMUP, PROGRESS, DRAWS, LEDGER, OUTCOME = FILES = (
    *("run.npz", "journal.npy", "warmup.npz", "progress.npz", "draws.npy"),
    *("ledger.npz", "outcome.npz"),
)

_MOVED = "iteration", "position", "logdensity"
MIXTURE = "weights", "means", "covariances"
_FACTORS = "colouring", "whitening", "log_scales"
_TUNING = (
    *("shares", "walk_scales", "local_steps", "gradient_steps", "num_leapfrogs", "freedom"),
    *("roots", "log_q_offset", "destinations"),
)
_MAPS = "weights", "centres", "scales", "directions", "stretches"
_WELLS = "frame", "inverse_frame", "well_axes", "well_borders", "well_weights"
_OPTIONAL = {"quantiles": "quantiles", "roots": "dense_roots", "inverse_roots": "inverse_roots"}
_FUNNEL = tuple(
    f"funnel_{name}"
    for name in (
        *("origin", "hubs", "tables", "rows", "columns"),
        *("shares", "pulls", "coupling", "members"),
    )
)
_WINDOW = "window_middles", "window_periods"
_REGRESSION = tuple(
    f"regression_{name}" for name in ("origin", "hubs", "knots", "widths", "shifts", "logs")
)
_PARTS = {
    "wells": (Wells, _WELLS),
    "regression": (Regression, _REGRESSION),
    "funnel": (Funnel, _FUNNEL),
    "rescaling": (Rescaling, ("rescaling_origin", "rescaling_hubs", "rescaling_powers")),
    "window": (Window, _WINDOW),
}
_FOLD = "fold_rows", "fold_below", "fold_scales"
_MOVES = "shares", "steps", "num_leapfrogs", "num_fades"
_PARTITION = "groups", "votes"
NOTES = (
    *("left_out", "is_exhausted", "is_flat", "is_blank", "num_climbs", "num_dry", "is_cut"),
    *("gradient_fault", "is_late", "warmth", "num_independent"),
)
TOTALS = "cost", "num_nan", "num_infinite", "fault"
_KEPT = "position", "logdensity", "log_ratio", "mode", "is_accepted"

Arrays = dict[str, np.ndarray]


def named(names: tuple[str, ...], values: Any) -> Arrays:
    return dict(zip(names, values, strict=True))


def picked(arrays: Any, names: tuple[str, ...]) -> list[np.ndarray]:
    return [arrays[name] for name in names]


def write_shapes(layout: Layout, shapes: Kept) -> dict[str, Any]:
    return {
        "position": trees.encode(layout.unflatten(np.zeros(layout.size))),
        "shapes": [list(shape) for shape in layout.shapes],
        "dtype": layout.dtype.name,
        "aux": trees.encode(shapes.aux),
        "aux_leaves": [[leaf.dtype.name, list(leaf.shape)] for leaf in jax.tree.leaves(shapes.aux)],
    }


def read_layout(header: dict[str, Any]) -> Layout:
    structure = jax.tree.structure(trees.decode(header["position"]))
    return Layout(structure, tuple(map(tuple, header["shapes"])), np.dtype(header["dtype"]))


def read_presentation(header: dict[str, Any]) -> Presentation:
    """Before version 5, only the adapters for models filed a digest under "starts"."""
    has_prior = header["settings"].get("has_prior", False)
    shown = header.get("presentation", {"is_model": "starts" in header["digests"]})
    improper, periods = tuple(shown.get("improper", ())), shown.get("periods")
    found = (
        Symmetries.from_json(shown.get("symmetries", ())),
        Treatment.from_json(shown.get("integers", ())),
    )
    return Presentation(has_prior, shown["is_model"], improper, periods and tuple(periods), *found)


def write_presentation(shown: Presentation) -> dict[str, Any]:
    fields = {"is_model": shown.is_model, "improper": shown.improper, "periods": shown.periods}
    return {"presentation": fields | {"symmetries": shown.symmetries, "integers": shown.treatment}}


def write_space(space: Space) -> Arrays:
    is_periodic = np.zeros(len(space.lower), bool) if space.periods is None else space.periods > 0
    fold = {} if space.fold is None else named(_FOLD, space.fold)
    return {"lower": space.lower, "upper": space.upper, "periodic": is_periodic} | fold


def read_fold(arrays: Arrays) -> Fold | None:
    return Fold(*picked(arrays, _FOLD)) if _FOLD[0] in arrays else None


def read_space(arrays: Arrays) -> Space:
    return Space.of(arrays["lower"], arrays["upper"], arrays["periodic"]).folded(read_fold(arrays))


def write_frozen(frozen: Frozen) -> Arrays:
    state, transport = frozen.state, transport_of(frozen.state)
    return {
        "key": state.key,
        "stride": frozen.stride,
        "proposal_ratios": frozen.proposal_ratios,
        "warmup_cost": frozen.cost,
        **named(_PARTITION, frozen.partition),
        **named(_MOVED, state[1:4]),
        **named(NOTES, frozen.notes),
        **({} if frozen.chain_ratios is None else {"chain_ratios": frozen.chain_ratios}),
        **(_write_transport(transport) if transport else _write_mixture(state)),
    }


def read_frozen(arrays: Arrays, space: Space) -> Frozen:
    learned = (
        (None, _read_transport(arrays)) if "centres" in arrays else _read_mixture(arrays, space)
    )
    state = State._make([arrays["key"], *picked(arrays, _MOVED), *learned])
    partition, notes = Partition(*picked(arrays, _PARTITION)), Notes(*picked(arrays, NOTES))
    stride, ratios, cost = picked(arrays, ("stride", "proposal_ratios", "warmup_cost"))
    return Frozen(state, stride, partition, ratios, notes, cost, arrays.get("chain_ratios"))


def _write_mixture(state: State) -> Arrays:
    return {
        "global_covariance": state.global_covariance,
        **named(MIXTURE, state.mixture),
        **named(_FACTORS, state.adaptation.factors),
        **named(_TUNING, state.adaptation.tuning[:-2]),
    }


def _read_mixture(arrays: Arrays, space: Space) -> tuple[Mixture, Adaptation]:
    covariance = arrays["global_covariance"]
    factors = Factors(*picked(arrays, _FACTORS))
    tuning = Tuning._make([*picked(arrays, _TUNING), np.ones_like(arrays["roots"]), space.periods])
    adaptation = Adaptation(np.zeros(2, np.uint32), covariance, 0 * covariance, factors, tuning)
    return Mixture(*picked(arrays, MIXTURE)), adaptation


def _write_transport(transport: Transport) -> Arrays:
    fields = transport.maps._asdict() | (transport.maps.conditional or Conditional())._asdict()
    arrays = named(_MAPS, transport.maps[:5]) | named(_MOVES, transport[1:])
    arrays |= {name: fields[key] for key, name in _OPTIONAL.items() if fields[key] is not None}
    for key, (_, names) in _PARTS.items():
        arrays |= {} if fields[key] is None else named(names, fields[key])
    return arrays


def _read_transport(arrays: Arrays) -> Transport:
    fields: dict[str, Any] = {key: arrays.get(name) for key, name in _OPTIONAL.items()}
    for key, (kind, names) in _PARTS.items():
        fields[key] = kind(*picked(arrays, names)) if names[0] in arrays else None
    conditional = Conditional(*(fields[key] for key in Conditional._fields))
    fields["conditional"] = conditional if conditional.layers else None
    maps = Maps._make([*picked(arrays, _MAPS), *(fields[key] for key in Maps._fields[5:])])
    return Transport(maps, *picked(arrays, _MOVES))


def migrate(version: int, arrays: Arrays) -> Arrays:
    """The arrays of an older warm-up, ledger or outcome, as the current version has them."""
    if version < 2:
        # Such a run keeps its borders, so that new draws are labelled as its old ones were.
        table, unknown = arrays["destinations"], np.zeros((), np.int32)
        arrays = arrays | {"destinations": table[:, 0], "votes": np.ones_like(table[0])}
        arrays |= {"is_blank": np.array(False), "num_climbs": unknown, "num_dry": unknown}
    if version < 3:
        arrays = arrays | {"is_cut": np.zeros_like(arrays["is_flat"])}
    if version < 4:
        arrays = arrays | {"gradient_fault": np.zeros(0, np.uint8)}
    if version < 5:
        none = np.zeros((), np.int32)
        arrays = arrays | {"is_late": np.array(False), "warmth": none, "num_independent": none}
    return arrays


def write_progress(state: State, totals: Totals) -> Arrays:
    return {**named(_MOVED, state[1:4]), **named(TOTALS, totals)}


def read_progress(arrays: Arrays, state: State) -> tuple[State, Totals]:
    return state._moved(*picked(arrays, _MOVED)), Totals(*picked(arrays, TOTALS))


def record_dtype(header: dict[str, Any]) -> np.dtype:
    """Of one draw of one chain, little-endian."""
    number, size = header["dtype"], read_layout(header).size
    kinds = [(number, (size,)), (number, ()), (number, ()), ("int16", ()), ("bool", ())]
    fields = [(name, *kind) for name, kind in zip(_KEPT, kinds, strict=True)]
    fields += [
        (f"aux{i}", kind, tuple(shape)) for i, (kind, shape) in enumerate(header["aux_leaves"])
    ]
    return np.dtype(fields, align=True).newbyteorder("<")


def write_records(kept: Kept, dtype: np.dtype) -> np.ndarray:
    """Of shape (draw, chain)."""
    records = np.zeros(kept.logdensity.shape[::-1], dtype)
    for name, leaf in zip(dtype.names or (), jax.tree.leaves(kept), strict=True):
        records[name] = leaf.swapaxes(0, 1)
    return records


def read_records(records: np.ndarray, aux_structure: Any) -> Kept:
    columns = [records[name].swapaxes(0, 1) for name in records.dtype.names or ()]
    return Kept._make([*columns[: len(_KEPT)], aux_structure.unflatten(columns[len(_KEPT) :])])
