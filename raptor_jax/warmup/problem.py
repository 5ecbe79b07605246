"""What warm-up is given: a few compiled programs, and the sizes to run them at.

Each program takes one fixed population of points, so it is compiled once. Everything else in
warm-up is bookkeeping between calls to them; see `base.backend` for where that runs.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import numpy as np

from raptor_jax.base.backend import Array, Tree, namespace
from raptor_jax.space.bounds import Space


@dataclasses.dataclass(frozen=True)
class Problem:
    """A density on the unconstrained scale. Points have shape (d, population).

    Attributes:
        evaluate: any number of points to log densities.
        differentiate: any number of points, and scales as for `climb`, to values and gradients.
        heat: as `heating.heat`, without its first argument.
        climb: as `climbing.climb`, without its first argument.
        advance: (state, stride, has_gradient) to what `frozen.advance` returns.
        space: the bounds.
        population: the number of points that a program takes.
        effort: scales the work of the search and the fit.
        is_differentiable: if not, `climb` takes finite differences.
        num_components: fixed by the user, or `None`.
        xp: NumPy, or `jax.numpy` when the call is traced.
    """

    evaluate: Callable[..., Array]
    differentiate: Callable[..., Any]
    heat: Callable[..., Any]
    climb: Callable[..., Any]
    advance: Callable[..., Any]
    space: Space
    population: int
    effort: float
    is_differentiable: bool
    num_components: int | None
    xp: ModuleType

    @property
    def dimension(self) -> int:
        return len(self.space.lower)

    @property
    def is_traced(self) -> bool:
        return self.xp is not np

    @property
    def dtype(self) -> np.dtype:
        """Of the bookkeeping."""
        return self.space.lower.dtype if self.is_traced else np.dtype(np.float64)

    @property
    def epsilon(self) -> float:
        """Of the chains."""
        return float(np.finfo(self.space.lower.dtype).eps)

    @property
    def periods(self) -> Array | None:
        return self.space.periods

    @property
    def gradient_cost(self) -> int:
        """In density calls, with the value."""
        return 3 if self.is_differentiable else 2 * self.dimension + 1

    def calls_for(self, points: Array) -> int:
        """Programs take whole populations, so the last one is padded."""
        return -(-points.shape[1] // self.population) * self.population

    def values(self, points: Array) -> tuple[Array, int]:
        """Log densities, with minus infinity for any that is not finite, and the calls made."""
        return finite_or_lowest(self.evaluate(points)), self.calls_for(points)

    def slopes(self, points: Array, scales: Array) -> tuple[Array, Array, int]:
        """As `values`, with the gradients too."""
        values, gradients = self.differentiate(points, scales)
        return values, gradients, self.calls_for(points) * self.gradient_cost


def finite_or_lowest(values: Array) -> Array:
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, -np.inf)


def pack(tree: Tree, keep: Array, size: int) -> Tree:
    """Up to `size` rows, with the kept ones first and in order.

    Traced shapes cannot shrink, so dropped rows may remain there: callers mark them as empty.
    """
    xp = namespace(tree, keep)
    index = np.flatnonzero(keep) if xp is np else xp.argsort(~keep, stable=True)
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[index[:size]], tree)


def resample(weights: Array, count: int, offset: Array = 0.5) -> Array:
    """Systematic resampling: `count` sorted indices."""
    xp = namespace(weights, offset)
    cumulative = xp.cumsum(weights)
    marks = (xp.arange(count, dtype=weights.dtype) + offset) * (cumulative[-1] / count)
    return xp.minimum(xp.searchsorted(cumulative, marks), len(weights) - 1)
