"""Rising, piecewise linear maps of one coordinate each, which bend a Gaussian into any shape.

A table holds a law's quantiles at evenly spaced values of a standard normal variable, so the way
from the normal needs no search. Beyond its ends a table goes straight on.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, namespace, repeat

REACH = 5.0
"""The last knots, in deviations: under one draw in a million lies beyond."""


def knots(num_pieces: int) -> Float[Array, " knot"]:
    return np.linspace(-REACH, REACH, num_pieces + 1)


class Pieces(NamedTuple):
    """The straight pieces of many tables, end to end."""

    rows: Float[Array, "piece 4"]
    """Where each starts, its slope, the log of that, and how fast the log rises about there."""
    size: int
    """In each table."""

    @classmethod
    def of(cls, quantiles: Float[Array, "... knot"]) -> "Pieces":
        xp, count = namespace(quantiles), quantiles.shape[-1] - 1
        width = 2 * REACH / count
        slopes = xp.maximum(xp.diff(quantiles) / width, float(np.finfo(quantiles.dtype).eps))
        logs = xp.log(slopes)
        padded = xp.concatenate([logs[..., :1], logs, logs[..., -1:]], -1)
        bends = (padded[..., 2:] - padded[..., :-2]) / (2 * width)
        return cls(xp.stack([quantiles[..., :-1], slopes, logs, bends], -1).reshape(-1, 4), count)


class Warp(NamedTuple):
    """The layer. A table's length must be a power of two."""

    pieces: Pieces
    tables: Int[Array, "d #n"]

    def _piece_of(self, normals: Array) -> tuple[Array, Array]:
        """Its columns, and how far along it each normal lies."""
        xp, size = namespace(self.pieces.rows, normals), self.pieces.size
        width = 2 * REACH / size
        index = xp.clip(xp.nan_to_num((normals + REACH) / width), 0, size - 1).astype(np.int32)
        columns = xp.moveaxis(self.pieces.rows[self.tables * size + index], -1, 0)
        return columns, normals + REACH - width * index.astype(normals.dtype)

    def push(self, inner: Array) -> tuple[Array, Array]:
        (starts, slopes, logs, _), along = self._piece_of(inner)
        return starts + slopes * along, logs.sum(0)

    def pull(self, outer: Array) -> Array:
        (rows, size), xp = self.pieces, namespace(self.pieces.rows, outer)
        first, index = self.tables * size, xp.zeros(outer.shape, np.int32)

        def halve(number: Array, index: Array) -> Array:
            middle = index + (xp.asarray(size // 2, np.int32) >> xp.asarray(number, np.int32))
            return xp.where(rows[first + middle, 0] <= outer, middle, index)

        index = repeat(size.bit_length() - 1, halve, index)
        starts, slopes = (rows[first + index, column] for column in range(2))
        return 2 * REACH / size * index.astype(outer.dtype) - REACH + (outer - starts) / slopes

    def score(self, inner: Array, gradients: Array) -> Array:
        """As if the log slope rose smoothly, and not in steps."""
        (_, slopes, _, bends), _ = self._piece_of(inner)
        return slopes * gradients + namespace(bends).where(abs(inner) < REACH, bends, 0)
