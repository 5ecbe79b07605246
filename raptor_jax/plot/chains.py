"""Pictures of draws, coloured by mode."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from raptor_jax.base.checks import check_count
from raptor_jax.plot.canvas import axes_or_new, colours, pyplot
from raptor_jax.plot.components import ellipses
from raptor_jax.plot.inputs import (
    Coordinate,
    PlottedChains,
    as_chains,
    has_own_mixture,
    index_of,
    plane_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def scatter(
    draws: Any,
    coordinates: Sequence[Coordinate] = (0, 1),
    *,
    mixture: Any = None,
    modes: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    max_points: int = 10_000,
    ax: Axes | None = None,
) -> Axes:
    """Draws in two coordinates, under the ellipses of a mixture.

    Args:
        draws: a `Result`, or an array or pytree with the axes (chain, draw, ...).
        coordinates: the horizontal and the vertical one, by name or place in the flat position.
        mixture: an `rj.Mixture` on the scale of the draws. A result of `rj.sample` brings its
            own; pass False to leave that out.
        modes: labels (chain, draw) that colour the draws. A `Result` brings its own.
        names: of all the coordinates. A `Result` brings its own.
        max_points: the most draws to show; a fixed random subset is taken.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        >>> draws = np.random.default_rng(0).normal(size=(4, 100, 2))
        >>> rj.plot.scatter(draws, modes=draws[..., 0] > 0, names=["a", "b"]).get_ylabel()
        'b'
    """
    chains = as_chains(draws, modes, names)
    plane, shown = plane_of(coordinates, chains.names), _subset(chains, max_points)
    ax = axes_or_new(ax)
    _dots(ax, chains, plane, shown)
    if mixture is None and has_own_mixture(draws):
        mixture = draws
    if mixture is not None and mixture is not False:
        ellipses(mixture, plane, names=chains.names, ax=ax)
    ax.set(xlabel=chains.names[plane[0]], ylabel=chains.names[plane[1]])
    return ax


def traces(
    draws: Any,
    coordinate: Coordinate = 0,
    *,
    chains: Sequence[int] | None = None,
    modes: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One coordinate along each of a few chains, which lie side by side, coloured by mode.

    Args:
        draws: as in `scatter`.
        coordinate: by name or place in the flat position.
        chains: the numbers of the chains to show; by default the first four.
        modes: as in `scatter`.
        names: as in `scatter`.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        >>> draws = np.random.default_rng(0).normal(size=(8, 100, 2))
        >>> rj.plot.traces(draws, 1, chains=[0, 5]).get_ylabel()
        'x[1]'
    """
    columns, names, labels = as_chains(draws, modes, names)
    index = index_of(coordinate, names)
    num_chains, num_draws = labels.shape
    numbers = np.arange(min(4, num_chains)) if chains is None else np.atleast_1d(chains)
    if (
        numbers.ndim != 1
        or numbers.dtype.kind not in "iu"
        or not set(numbers) <= {*range(num_chains)}
    ):
        raise ValueError(
            f"chains must list numbers from 0 to {num_chains - 1}, but got {chains!r}. Leave it "
            "out to show the first few."
        )
    ax = axes_or_new(ax)
    for place, chain in enumerate(numbers):
        times, values = place * num_draws + np.arange(num_draws), columns[index][chain]
        ax.plot(times, values, color="0.85", linewidth=0.4, zorder=1)
        ax.scatter(times, values, s=3, c=colours(labels[chain]), linewidths=0, rasterized=True)
        if place:
            ax.axvline(times[0] - 0.5, color="black", linewidth=0.8)
    ax.set_xticks((np.arange(len(numbers)) + 0.5) * num_draws, [str(chain) for chain in numbers])
    ax.tick_params(axis="x", length=0)
    ax.set_xlim(-0.5, len(numbers) * num_draws - 0.5)
    ax.set(xlabel=f"chain ({num_draws:,} draws each)", ylabel=names[index])
    return ax


def pairs(
    draws: Any,
    coordinates: Sequence[Coordinate] | None = None,
    *,
    modes: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    max_points: int = 5_000,
    axes: Any = None,
) -> np.ndarray:
    """Draws in every pair of coordinates, with histograms, stacked by mode, on the diagonal.

    Args:
        draws: as in `scatter`.
        coordinates: the n coordinates to show; by default the first six.
        modes: as in `scatter`.
        names: as in `scatter`.
        max_points: the most draws in each panel. The histograms use them all.
        axes: an (n, n) array of axes to draw on; by default those of a new figure.

    Example:
        >>> rj.plot.pairs(np.random.default_rng(0).normal(size=(4, 100, 2))).shape
        (2, 2)
    """
    chains = as_chains(draws, modes, names)
    if coordinates is None:
        coordinates = range(min(6, len(chains.names)))
    listed = [coordinates] if isinstance(coordinates, str | int) else coordinates
    indices = [index_of(coordinate, chains.names) for coordinate in listed]
    shown, size = _subset(chains, max_points), len(indices)
    if axes is None:
        inches = 1.5 + 1.5 * size
        _, axes = pyplot().subplots(
            size, size, sharex="col", squeeze=False, figsize=(inches, inches), layout="constrained"
        )
    axes = np.atleast_2d(axes)
    if axes.shape != (size, size):
        raise ValueError(
            f"axes must have the shape {(size, size)}, but got {axes.shape}. Make them with "
            f"plt.subplots({size}, {size})."
        )
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
        elif column == row:
            _histogram(ax, chains.columns[indices[row]], chains.modes)
        else:
            _dots(ax, chains, [indices[column], indices[row]], shown)
            ax.tick_params(labelleft=column == 0)
    for place, index in enumerate(indices):
        axes[-1, place].set_xlabel(chains.names[index])
        axes[place, 0].set_ylabel(chains.names[index] if place else "")
    return axes


def _subset(chains: PlottedChains, max_points: int) -> tuple[np.ndarray, ...]:
    """(chain, draw) indices in random order, so that no mode is painted over another."""
    size = min(check_count("max_points", max_points), chains.modes.size)
    picks = np.random.default_rng(0).choice(chains.modes.size, size, replace=False)
    return np.unravel_index(picks, chains.modes.shape)


def _dots(ax: Axes, chains: PlottedChains, plane: list[int], shown: tuple[np.ndarray, ...]) -> None:
    x, y = (chains.columns[index][shown] for index in plane)
    ax.scatter(x, y, s=4, c=colours(chains.modes[shown]), alpha=0.4, linewidths=0, rasterized=True)


def _histogram(ax: Axes, values: np.ndarray, modes: np.ndarray) -> None:
    edges = np.histogram_bin_edges(values[np.isfinite(values)].astype(float), 50)
    floor = np.zeros(len(edges) - 1)
    for mode in np.unique(modes):
        top = floor + np.histogram(values[modes == mode], edges)[0]
        ax.stairs(top, edges, baseline=floor, fill=True, color=colours(mode))
        floor = top
    ax.set_yticks([])
