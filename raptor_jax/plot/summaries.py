"""Pictures of the numbers that summarise a run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from raptor_jax.plot.canvas import axes_or_new, colours
from raptor_jax.result.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def mode_weights(
    weights: Any,
    errors: ArrayLike | None = None,
    *,
    exact: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A bar for each mode's weight, with an error bar of two standard errors either side.

    Args:
        weights: a `Result`, its `modes()`, or a vector of weights.
        errors: the weights' standard errors. A `Result` brings its own.
        exact: weights to mark for comparison, in the same order.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        >>> len(rj.plot.mode_weights([0.7, 0.3], [0.01, 0.01]).patches)
        2
    """
    if isinstance(weights, Result):
        weights = weights.modes()
    if hasattr(weights, "errors"):
        weights, errors = weights.weights, weights.errors if errors is None else errors
    shapes = [np.shape(values) for values in (weights, errors, exact) if values is not None]
    if len(set(shapes)) != 1 or len(shapes[0]) != 1:
        raise ValueError(
            f"weights, errors and exact must be vectors of one length, but got shapes {shapes}. "
            "Give one value of each for every mode."
        )
    ax = axes_or_new(ax)
    modes = np.arange(len(weights))
    spans = None if errors is None else 2 * np.asarray(errors)
    ax.bar(modes, np.asarray(weights), yerr=spans, color=colours(modes), capsize=2)
    if exact is not None:
        ax.plot(modes, exact, "D", color="black", markerfacecolor="white", label="exact")
        ax.legend(frameon=False)
    ax.set_xticks(modes[:: 1 + len(modes) // 16])
    ax.set(xlabel="mode", ylabel="weight" if errors is None else "weight ± 2 standard errors")
    return ax


def cdf_distance(
    curves: ArrayLike | Mapping[str, ArrayLike], *, every: int = 1, ax: Axes | None = None
) -> Axes:
    """Curves of D_n against n on a log scale (Craiu and Di Narzo, arXiv:0903.5292, section 4.1).

    Args:
        curves: what `rj.diagnostics.cdf_distance(..., every=every)` returns, or a dict of those by
            label. With a leading axis of replications, their mean is drawn in a band of two
            standard errors.
        every: the draws between two points of a curve.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        >>> rj.plot.cdf_distance({"RAPTOR": [0.1, 0.05, 0.03]}, every=100).get_yscale()
        'log'
    """
    labelled = curves if isinstance(curves, Mapping) else {"": curves}
    batches = {label: np.atleast_2d(np.asarray(curve)) for label, curve in labelled.items()}
    shapes = [batch.shape for batch in batches.values()]
    if any(len(shape) != 2 or 0 in shape for shape in shapes):
        raise ValueError(
            f"curves must have the axes (n,) or (replication, n), but got shapes {shapes}. Get "
            "them from rj.diagnostics.cdf_distance with every=."
        )
    ax = axes_or_new(ax)
    for label, batch in batches.items():
        counts, mean = every * np.arange(1, batch.shape[1] + 1), batch.mean(axis=0)
        (line,) = ax.plot(counts, mean, label=label)
        if len(batch) > 1:
            span = 2 * batch.std(axis=0, ddof=1) / np.sqrt(len(batch))
            ax.fill_between(counts, mean - span, mean + span, facecolor=line.get_color(), alpha=0.2)
    if any(batches):
        ax.legend(frameon=False)
    ax.set(xlabel="draws per chain, $n$", ylabel="$D_n$", yscale="log")
    return ax
