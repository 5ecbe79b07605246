"""Pictures of a mixture: its components' ellipses and its regions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from raptor_jax.base.checks import check_count
from raptor_jax.plot.canvas import axes_or_new, colours
from raptor_jax.plot.inputs import Constrain, Coordinate, as_components, component_modes, plane_of
from raptor_jax.result.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def ellipses(
    mixture: Any,
    coordinates: Sequence[Coordinate] = (0, 1),
    *,
    mass: float = 0.9,
    constrain: Constrain | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Outline each component's marginal in two coordinates; heavier components are darker.

    The outline lies sqrt(-2 log(1 - mass)) deviations from the mean.

    Args:
        mixture: an `rj.Mixture`, or a `Result`, whose outlines are bent onto the user's scale.
        coordinates: the horizontal and the vertical one, by number or name.
        mass: the share of a component's marginal inside its outline.
        constrain: maps points (..., d) from the mixture's scale to the picture's, coordinate by
            coordinate. A `Result` brings its own.
        names: of all d coordinates. A `Result` brings its own.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        >>> mixture = rj.Mixture(np.ones(1), np.zeros((1, 2)), np.eye(2)[None])
        >>> len(rj.plot.ellipses(mixture).lines)
        1
    """
    plotted = as_components(mixture, constrain, names)
    (weights, means, covariances), to_picture, names, is_transformed = plotted
    plane = plane_of(coordinates, names)
    if not 0 < mass < 1:
        raise ValueError(f"mass must lie strictly between 0 and 1, but got {mass}. Try 0.9.")
    ax = axes_or_new(ax)
    angles = np.linspace(0, 2 * np.pi, 201)
    circle = np.sqrt(-2 * np.log1p(-mass)) * np.column_stack([np.cos(angles), np.sin(angles)])
    for k in np.flatnonzero(weights > 0):
        root = np.linalg.cholesky(covariances[k])
        # The two directions in which the plane's coordinates vary most.
        slopes = plotted.slopes(means[k], root) if is_transformed else root.T
        basis = np.linalg.qr(slopes[:, plane])[0]
        outline = to_picture(means[k] + circle[:, : len(root)] @ (root @ basis).T)[:, plane]
        # Lift the pen where a periodic coordinate wraps around.
        seams = np.abs(np.diff(outline, axis=0)) > np.ptp(outline, axis=0) / 2
        outline = np.insert(outline, np.flatnonzero(seams.any(axis=1)) + 1, np.nan, axis=0)
        opacity = 0.35 + 0.55 * np.sqrt(weights[k] / weights.max())
        ax.plot(*outline.T, color="black", linewidth=1, alpha=float(opacity))
    ax.set(xlabel=names[plane[0]], ylabel=names[plane[1]])
    return ax


def regions(
    mixture: Any,
    coordinates: Sequence[Coordinate] = (0, 1),
    *,
    point: ArrayLike | None = None,
    limits: ArrayLike | None = None,
    resolution: int = 300,
    constrain: Constrain | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Colour a plane by region: the component whose own density is highest, whatever its weight.

    With more than two coordinates this is a slice through the regions (Craiu and Di Narzo,
    arXiv:0903.5292, section 5). A periodic coordinate is unrolled about the heaviest component.

    Args:
        mixture: an `rj.Mixture`, or a `Result`, whose regions take the colours of their modes.
        coordinates: the horizontal and the vertical one, by number or name.
        point: where the other coordinates are held, (d,), on the mixture's scale; by default the
            mean of the heaviest component.
        limits: ((left, right), (bottom, top)) on the mixture's scale; by default four deviations
            around every component.
        resolution: the number of cells along each side.
        constrain: as in `ellipses`.
        names: as in `ellipses`.
        ax: the axes to draw on; by default those of a new figure.

    Example:
        >>> covariances = np.array([np.eye(2), 4 * np.eye(2)])
        >>> mixture = rj.Mixture(np.ones(2) / 2, np.zeros((2, 2)), covariances)
        >>> rj.plot.regions(mixture, limits=((-5, 5), (-5, 5))).get_xlabel()
        'x[0]'
    """
    source, plotted = mixture, as_components(mixture, constrain, names)
    mixture, to_picture, names, is_transformed = plotted
    if is_transformed:
        heaviest = mixture.weights.argmax()
        axes = np.diag(np.diag(mixture.covariances[heaviest]) ** 0.5)
        is_moved = plotted.slopes(mixture.means[heaviest], axes) != 0
        if not np.array_equal(is_moved, np.eye(len(axes), dtype=bool)):
            raise ValueError(
                "regions needs a transform that acts on each coordinate by itself, but this "
                "result's mixes them. Pass result.mixture to see them on the unconstrained scale."
            )
    plane, resolution = plane_of(coordinates, names), check_count("resolution", resolution)
    used = np.flatnonzero(mixture.weights > 0)
    mixture = mixture._make(part[used] for part in mixture)
    point = mixture.means[mixture.weights.argmax()] if point is None else np.asarray(point, float)
    if limits is None:
        reach = 4 * np.sqrt(np.diagonal(mixture.covariances, axis1=1, axis2=2))
        box = np.array([(mixture.means - reach).min(axis=0), (mixture.means + reach).max(axis=0)])
        limits = box.T[plane]
    limits = np.asarray(limits, float)
    if point.shape != (len(names),) or limits.shape != (2, 2):
        raise ValueError(
            f"point and limits must have the shapes ({len(names)},) and (2, 2), but got "
            f"{point.shape} and {limits.shape}. Give a whole flat position, and "
            "((left, right), (bottom, top))."
        )
    ax = axes_or_new(ax)

    edges = np.tile(point, (resolution + 1, 1))
    edges[:, plane] = np.linspace(limits[:, 0], limits[:, 1], resolution + 1)
    shown = to_picture(edges)
    kept = [_longest_monotone_run(shown[:, axis]) for axis in plane]
    across, up = (
        (edges[run, axis][1:] + edges[run, axis][:-1]) / 2
        for run, axis in zip(kept, plane, strict=True)
    )
    # Row by row, so that memory stays small with many components and coordinates.
    grid = np.stack(np.meshgrid(across, up), axis=-1)
    labels = used[np.array([mixture.region_slice(point, plane, row) for row in grid])]
    tints = 0.7 + 0.3 * colours(labels)
    if isinstance(source, Result):
        # Regions take the colour of their mode, as the draws do, so borders must part them.
        tints = 0.7 + 0.3 * colours(component_modes(source)[labels])
        tints[1:][labels[1:] != labels[:-1]] = tints[:, 1:][labels[:, 1:] != labels[:, :-1]] = 1
    ax.pcolormesh(shown[kept[0], plane[0]], shown[kept[1], plane[1]], tints, zorder=0)
    ax.collections[-1].set_rasterized(True)
    ax.set(xlabel=names[plane[0]], ylabel=names[plane[1]])
    return ax


def _longest_monotone_run(values: np.ndarray) -> slice:
    """All of `values`, unless they wrap around a period."""
    steps = np.sign(np.diff(values))
    seams = np.flatnonzero(steps * steps.sum() < 0) + 1
    ends = np.array([0, *seams, len(values)])
    longest = np.diff(ends).argmax()
    return slice(ends[longest], ends[longest + 1])
