"""Plain arrays, mixtures and results of `rj.sample`, brought to one form."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np

from raptor_jax.base.backend import divide
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.result.result import Result
from raptor_jax.space.periodic import wrap

_STEP = 0.02  # of a deviation: float32 resolves it, and it seldom crosses a seam

Coordinate = int | str
Constrain = Callable[[Any], Any]


class PlottedChains(NamedTuple):
    """Draws as one (chain, draw) array a coordinate, with their names and modes."""

    columns: list[np.ndarray]
    names: list[str]
    modes: np.ndarray


class PlottedMixture(NamedTuple):
    """A mixture, and the map from its scale to the scale of the picture."""

    mixture: Mixture
    constrain: Callable[[np.ndarray], np.ndarray]
    names: list[str]
    is_transformed: bool
    """Whether a coordinate of the picture may depend on any of the mixture's."""

    def slopes(self, centre: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Of the picture's coordinates along each column of `axes`, as rows."""
        ends = self.constrain(centre + _STEP * np.stack([axes.T, -axes.T]))
        return (ends[0] - ends[1]) / (2 * _STEP)


def has_own_mixture(source: Any) -> bool:
    """Whether `source` is a result whose mixture can be drawn on the scale of its draws."""
    if not isinstance(source, Result):
        return False
    return source._details.transformed is None or source._model.place is not None


def as_chains(source: Any, modes: Any, names: Sequence[str] | None) -> PlottedChains:
    if isinstance(source, Result):
        modes = source.mode if modes is None else modes
        names = source.names if names is None else names
        source = source._sampled
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(source)]
    shapes = [leaf.shape for leaf in leaves]
    if len({shape[:2] for shape in shapes}) != 1 or len(shapes[0]) < 2 or 0 in shapes[0][:2]:
        raise ValueError(
            "draws must be a Result, or arrays that share the axes (chain, draw, ...), but got "
            f"shapes {shapes[:5]}. Pass trace.position, or draws[None] for a single chain."
        )
    size = shapes[0][:2]
    columns = [column for leaf in leaves for column in np.moveaxis(leaf.reshape(*size, -1), -1, 0)]
    modes = np.zeros(size, int) if modes is None else np.asarray(modes)
    if modes.shape != size or modes.dtype.kind not in "biu":
        raise ValueError(
            f"modes must be integers of shape {size}, but got {modes.dtype} of shape "
            f"{modes.shape}. Give one label a draw, such as trace.region."
        )
    return PlottedChains(
        columns, _checked_names(names, len(columns)), modes.astype(int, copy=False)
    )


def as_components(
    source: Any, constrain: Constrain | None, names: Sequence[str] | None
) -> PlottedMixture:
    is_transformed, size = False, 0
    if isinstance(source, Result):
        if not has_own_mixture(source):
            raise ValueError(
                "The mixture can be drawn over a model's or a prior's draws only from the very "
                "result of the call: a file, pickling and jax.tree.map drop the transform. Pass "
                "result.mixture to see it on the unconstrained scale."
            )
        constrain = source.constrain if constrain is None else constrain
        names = source.names if names is None else names
        is_transformed, size = source._details.transformed is not None, len(source.names)
        source = _unrolled(source)
    if not isinstance(source, Mixture):
        raise TypeError(
            f"mixture must be an rj.Mixture or a Result, but got {type(source).__name__}. Pass "
            "state.mixture, or what rj.sample returned."
        )
    mixture = Mixture(*(np.asarray(part, dtype=float) for part in source))
    return PlottedMixture(
        mixture,
        lambda x: x if constrain is None else np.asarray(constrain(x)),
        _checked_names(names, size or mixture.means.shape[1]),
        is_transformed,
    )


def component_modes(result: Result) -> np.ndarray:
    """For each component, the mode of the draw that lies nearest its mean."""
    step = max(result.mode.size // 20_000, 1)
    draws, modes = jax.tree.map(lambda x: np.asarray(x)[:, ::step], (result._sampled, result.mode))
    mixture, periods = jax.device_get((result.mixture, result._details.periods))
    points, nearest = result._shown.flatten(draws).reshape(modes.size, -1).T, []
    for mean, covariance in zip(mixture.means, mixture.covariances, strict=True):
        centre, beside = result.constrain(np.stack([mean, mean + np.diag(covariance) ** 0.5]))
        offsets, units = (wrap(x - centre[:, None], periods) for x in (points, beside[:, None]))
        nearest.append((divide(offsets, abs(units)) ** 2).sum(0).argmin())
    return modes.ravel()[nearest]


def _unrolled(result: Result) -> Mixture:
    """The mixture, with periodic means moved to the heaviest component's side of the seam."""
    mixture, periods = jax.device_get((result.mixture, result._details.space.periods))
    if periods is None:
        return mixture
    centre = mixture.means[mixture.weights.argmax(), None]
    return mixture._replace(means=centre + wrap((mixture.means - centre).T, periods).T)


def index_of(coordinate: Coordinate, names: list[str]) -> int:
    """The place in the flat position of a coordinate given by name or number."""
    if isinstance(coordinate, str) and coordinate in names:
        return names.index(coordinate)
    if isinstance(coordinate, Integral) and -len(names) <= int(coordinate) < len(names):
        return int(coordinate) % len(names)
    listed = ", ".join(names[:10]) + (", ..." if len(names) > 10 else "")
    raise ValueError(
        f"A coordinate must be a number below {len(names)} or one of the names {listed}, but got "
        f"{coordinate!r}. Choose among those."
    )


def plane_of(coordinates: Sequence[Coordinate], names: list[str]) -> list[int]:
    """The places of the horizontal and vertical coordinates."""
    if len(names) < 2:
        raise ValueError(
            "This plot needs two coordinates, but got one. Use rj.plot.pairs or rj.plot.traces for "
            "a single coordinate. Draws have the axes (chain, draw, ...): for a single chain, pass "
            "draws[None]."
        )
    if np.shape(coordinates) == (2,):
        plane = [index_of(coordinate, names) for coordinate in coordinates]
        if plane[0] != plane[1]:
            return plane
    raise ValueError(
        f"coordinates must be two different coordinates, but got {coordinates!r}. Pass the "
        "horizontal and the vertical one, such as (0, 1)."
    )


def _checked_names(names: Sequence[str] | None, dimension: int) -> list[str]:
    if names is None:
        return [f"x[{index}]" for index in range(dimension)]
    if len(names) != dimension:
        raise ValueError(
            f"names must hold {dimension} names, but got {len(names)}. Name every coordinate of "
            "the flat position."
        )
    return list(names)
