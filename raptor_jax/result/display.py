"""What a result prints: sentences and tables, for a terminal or a notebook."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from raptor_jax.base.backend import Array, is_traced
from raptor_jax.diagnostics.advice import describe_gradient, describe_search
from raptor_jax.diagnostics.combinations import WellFigures
from raptor_jax.result.tables import Table, shortened
from raptor_jax.space.periodic import unrolled

if TYPE_CHECKING:
    from raptor_jax.result.result import Result

_MAX_ROWS = 20
_HEAVY = 0.01  # a mode of this weight gets its own means and deviations
_MODES_A_TABLE, _MOST_MODES = 4, 8  # so that a row fits in a hundred columns, and all on a screen


def parts(result: Result) -> list[str | Table]:
    if not isinstance(result.logdensity, jax.Array | np.ndarray) or is_traced(result):
        return ["Result (abstract)"]
    *batch, num_chains, num_draws = result.logdensity.shape
    size = f"{num_chains:,} chains x {num_draws:,} draws"
    warned = [f"Warning: {sentence}" for sentence in result.warnings[:_MAX_ROWS]]
    if batch:
        return [f"Result: a batch of shape {tuple(batch)}, each fit of {size}", *warned]
    figures = jax.device_get(result._details.figures)
    if figures.reliability is not None:
        size += f" resampled from weighted points worth {figures.reliability.effective_size:,.0f}"
    value, error = figures.evidence
    one = result.folded() if figures.lattice is None else result
    # Where only one copy was fitted, a table of them all would repeat its rows.
    listed = result if result._details.space.fold is None else one
    return [
        f"Result: {size}, {int(result.num_evaluations):,} density calls, "
        f"log evidence {value:.3f} ± {error:.3f}",
        *(_on_symmetries(result, one) if listed is not result else []),
        *_of_modes(listed, figures.lattice),
        *describe_search(figures.notes),
        *(_on_symmetries(result, one) if listed is result else []),
        *(_within_modes(one) if figures.lattice is None else []),
        _of_coordinates(one),
        *_on_periods(result),
        *_on_priors(result._model.improper),
        *describe_gradient(figures.notes),
        *warned,
    ]


def _means(result: Result) -> Array:
    return result._shown.flatten(result._rest.removed(result.modes().means)).T


def _of_modes(result: Result, lattice: WellFigures | None) -> Iterator[str | Table]:
    modes, means = result.modes(), _means(result)
    # The coordinates that best tell the printed modes apart.
    with np.errstate(all="ignore"):
        ranges = np.ptp(means[:, :_MAX_ROWS], axis=1) / result._mixing.deviation
    telling = np.sort(np.argsort(-ranges, stable=True)[:4])
    table = Table(
        mode=list(range(len(modes.weights))),
        weight=modes.weights,
        error=modes.errors,
        crossings=modes.crossings,
        **{f"mean {result.names[index]}": means[index] for index in telling},
    )
    if result._details.figures.reliability is not None:
        del table["crossings"]
    yield shortened(table, _MAX_ROWS if lattice is None else _MAX_ROWS // 2)
    yield from _on_omitted(modes.weights, lattice)
    if lattice is not None:
        yield shortened(_wells(result, lattice), _MAX_ROWS)


def _of_coordinates(result: Result) -> Table:
    found = result._mixing
    table = Table(
        name=result.names,
        mean=found.mean,
        sd=found.deviation,
        mcse_mean=found.error,
        ess=found.effective_size,
        r_hat=found.rhat,
    )
    if result._details.figures.reliability is not None:
        del table["r_hat"]
    return shortened(table, _MAX_ROWS)


def _on_symmetries(result: Result, one: Result) -> Iterator[str]:
    yield from (f"Symmetry: {sentence}." for sentence in result.symmetries[:_MAX_ROWS])
    if one is not result:
        yield "What follows is of one copy, as in folded(). The draws and modes() have them all."
    elif result._symmetries.is_one_copy:
        yield "Every draw has been moved to one copy. The evidence is that of them all."


def _within_modes(result: Result) -> Iterator[str | Table]:
    """A mean across modes describes no draw."""
    weights, means = result.modes().weights, _means(result)
    count = min(int((weights >= _HEAVY).sum()), _MOST_MODES)
    if count < 2:
        return
    masks = [np.asarray(result.mode) == mode for mode in range(count)]
    columns = itertools.islice(result._columns(), _MAX_ROWS)
    deviations = np.array(
        [[unrolled(x[m], period).std(dtype=float) for m in masks] for x, period in columns]
    )
    yield "Within each heavy mode, by its number; summary(mode=k) has more:"
    for first in range(0, count, _MODES_A_TABLE):
        table = Table(name=result.names)
        for mode in range(first, min(first + _MODES_A_TABLE, count)):
            table |= {f"mean {mode}": means[:, mode], f"sd {mode}": deviations[:, mode]}
        yield shortened(table, _MAX_ROWS)
    yield "Over all modes together:"


def _wells(result: Result, lattice: WellFigures) -> Table:
    cells = [
        ", ".join(f"{mean:.3g}: {weight:.4f}" for mean, weight in zip(*row, strict=True) if weight)
        for row in zip(lattice.means, lattice.weights, strict=True)
    ]
    names = [result._layout.names[axis] for axis in lattice.axes]
    return Table({"axis": names, "each well's mean: weight": cells, "error": lattice.errors.max(1)})


def _on_priors(improper: tuple[str, ...]) -> Iterator[str]:
    if improper:
        yield (
            f"The prior of {', '.join(improper[:_MAX_ROWS])} is not normalised. The draws are not "
            "affected, but the log evidence is off by a constant."
        )


def _on_periods(result: Result) -> Iterator[str]:
    if (periods := result._details.periods) is not None and np.any(periods):
        names = ", ".join(np.array(result.names)[np.asarray(periods) > 0][:_MAX_ROWS])
        yield f"Periodic: {names}. Means and deviations are taken round the circle."


def _on_omitted(weights: Array, lattice: WellFigures | None) -> list[str]:
    """What the printed table of modes leaves out."""
    if lattice is None:
        count, share = len(weights) - _MAX_ROWS, weights[_MAX_ROWS:].sum()
        return [f"Not shown: {count:,} lighter modes, with {share:.1%} of the draws."] * (count > 0)
    total, pooled = float(lattice.num_combinations), float(lattice.pooled_share)
    hidden = weights[_MAX_ROWS // 2 :].sum()
    sentence = (
        f"Each mode takes one well along each of the {len(lattice.axes)} axes below, which makes "
        f"{total:,.6g} modes. Those not shown have {hidden:.1%} of the draws."
    )
    if pooled:
        sentence += (
            f" modes() lists {len(weights) - 1:,} of the heaviest, and its last row pools all the "
            f"others, with {pooled:.1%}."
        )
    return [sentence]
