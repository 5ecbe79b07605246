"""A density whose calls are counted, as the `Problem` that the shared stages take."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from raptor_jax.base.backend import Array, finite_or_lowest
from raptor_jax.fit import settings
from raptor_jax.fit.budget.ascent import ascend
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.settings import Sizes
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.space.bounds import Space
from raptor_jax.space.periodic import offsets_from
from raptor_jax.target.hints import Hints


class Density(NamedTuple):
    """On the unconstrained scale, in NumPy. Points have shape (d, n), for any n.

    Attributes:
        outputs: points to a list: which were called, the log densities, and any aux leaves.
        gradients: points to gradients, or `None` if there are none.
    """

    outputs: Callable[[Array], list[Array]]
    gradients: Callable[[Array], Array] | None


class Meter:
    """The only way to the density. Past the limit, a point is given minus infinity and no call."""

    def __init__(self, density: Density, space: Space, spent: int, limit: float) -> None:
        self._density, self._space = density, space
        self.spent, self.limit = spent, limit
        self.is_late: Callable[[], bool] = lambda: False
        """Whether a search should end, whatever calls it has left."""

    def outputs(self, points: Array) -> list[Array]:
        """For draws, which the caller must be able to afford."""
        assert self.spent + points.shape[1] <= self.limit
        is_called, *outputs = self._density.outputs(points)
        self.spent += int(is_called.sum())  # a point outside the prior is free
        return outputs

    def values(self, points: Array) -> Array:
        values, paid = np.full(points.shape[1], -np.inf), self._affordable(points, 1)
        if len(paid):
            values[paid] = self.outputs(points[:, paid])[0]
        return values

    def gradients(self, points: Array, values: Array, widths: Array) -> Array:
        """The density's own, or else forward differences over `widths`; zero where both fail."""
        gradients, exact = np.full_like(points, np.nan), self._density.gradients
        points, dimension = np.where(np.isfinite(values), points, np.nan), len(points)
        if exact and len(paid := self._affordable(points, 3)):
            self.spent += 3 * len(paid)
            gradients[:, paid] = exact(points[:, paid])
        points = np.where(np.isfinite(gradients).all(0), np.nan, points)
        if len(paid := self._affordable(points, dimension)):
            rounding = settings.ROUNDING * np.finfo(self._space.lower.dtype).eps * abs(points)
            widths = np.maximum(widths, rounding)[:, paid]
            moved = points[:, None, paid] + np.eye(dimension)[:, :, None] * widths[None]
            heights = self.values(moved.reshape(dimension, -1)).reshape(dimension, -1)
            gradients[:, paid] = (heights - values[paid]) / widths
        return np.where(np.isfinite(gradients), gradients, 0)

    def _affordable(self, points: Array, price: int) -> Array:
        wanted = np.flatnonzero(np.isfinite(points).all(0))
        if self.is_late():
            self.limit = self.spent
        return wanted[: int(min((self.limit - self.spent) / price, len(wanted)))]

    def problem(self, hints: Hints, sizes: Sizes) -> Problem:
        def differentiate(points: Array, scales: Array) -> tuple[Array, Array]:
            values = finite_or_lowest(self.values(points))
            return values, self.gradients(points, values, settings.DIFFERENCE * scales)

        climb = functools.partial(ascend, self.values, self.gradients)
        has_gradients = self._density.gradients is not None
        return Problem(
            self.values,
            differentiate,
            climb,
            _no_chains,
            self._space,
            hints,
            sizes,
            has_gradients,
            np,
        )


def stand_in(problem: Problem, q: StudentMixture) -> Problem:
    """With q for its density, on which climbs are free."""

    def gradients(points: Array) -> Array:
        distances, responsibilities, _ = q.assign(points)
        pulls = responsibilities * (q.freedom + len(points)) / (q.freedom + distances)
        precisions = q.factors.whitening.mT @ q.factors.whitening
        offsets = offsets_from(q.mixture.means, points, q.periods)
        return -np.einsum("kdn,kn->dn", precisions @ offsets, pulls)

    density = Density(lambda x: [np.ones(x.shape[1], bool), q.logdensity(x)], gradients)
    sizes = dataclasses.replace(problem.sizes, population=settings.FREE_POPULATION)
    return Meter(density, problem.space, 0, np.inf).problem(problem.hints, sizes)


def _no_chains(*_: object) -> None:
    raise AssertionError("A run with a budget has no chains.")
