"""A map onto one copy of a symmetric density: some coordinates in order, and some positive.

A coordinate v that must lie above another, or above zero, becomes

    below + scale softplus((v - below) / scale)

which is v itself wherever the copies are apart. So the chains see nearly the plain density within
the copy, and one that falls off exponentially beyond it.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, namespace

ZERO = -1
"""Stands for the row below a coordinate that is kept positive."""


class Fold(NamedTuple):
    """An exchange of K blocks has K - 1 steps in turn, each above the one before it."""

    rows: Int[Array, " step"]
    below: Int[Array, " step"]
    scales: Float[Array, " step"]

    def apply(self, free: Float[Array, "d n"]) -> tuple[Array, Float[Array, " n"]]:
        """The points within the copy, and the logs of the Jacobian's determinant."""
        xp = namespace(self, free)
        own, log_slopes = xp.asarray(free)[self.rows], 0
        values: list[Array] = []
        for step, floor in enumerate(self._floors(free)):
            if step:
                floor = xp.where(self.below[step] == self.rows[step - 1], values[-1], floor)
            gap = (own[step] - floor) / self.scales[step]
            lift = xp.logaddexp(0, -gap)
            values.append(
                xp.where(gap > 0, own[step], floor)
                + self.scales[step] * (lift + xp.minimum(gap, 0))
            )
            log_slopes -= lift
        return self._with(free, xp.stack(values)), log_slopes

    def invert(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """A coordinate that is out of order is left as it is."""
        xp, scales = namespace(self, points), self.scales[:, None]
        own = xp.asarray(points)[self.rows]
        gaps = (own - self._floors(points)) / scales
        return self._with(
            points, own + scales * xp.log(-xp.expm1(-xp.where(gaps > 0, gaps, np.inf)))
        )

    def keys(self, sizes: list[int]) -> list[list[int]]:
        """For exchanges of these sizes, the rows that are kept in rising order."""
        starts = np.cumsum([0, *(size - 1 for size in sizes)])
        return [
            [int(self.below[a]), *np.asarray(self.rows[a:b]).tolist()]
            for a, b in itertools.pairwise(starts)
        ]

    def arranged(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """With these coordinates alone put in order. Random points stay as random."""
        points = np.array(points)
        for _ in self.rows:
            for row, below in zip(self.rows, self.below, strict=True):
                if below == ZERO:
                    points[row] = abs(points[row])
                else:
                    points[[below, row]] = np.sort(points[[below, row]], 0)
        return points

    def _floors(self, points: Array) -> Float[Array, "step n"]:
        xp = namespace(self, points)
        return xp.where(self.below[:, None] == ZERO, 0, xp.asarray(points)[self.below])

    def _with(self, points: Array, values: Float[Array, "step n"]) -> Array:
        xp = namespace(self, points, values)
        is_own = xp.arange(len(points))[:, None] == self.rows[None]
        return xp.where(is_own.any(1)[:, None], values[is_own.argmax(1)], points)
