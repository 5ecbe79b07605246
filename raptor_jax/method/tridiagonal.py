"""Tridiagonal precisions, factored as L D L' by cyclic reduction (Hockney, 1965).

Level k eliminates the rows that are odd multiples of 2^k, all at once. So runs of m coupled rows
take log m steps in sequence, and a diagonal takes none. Arrays have the shape (d, n).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from raptor_jax.base.backend import Array

_LEAST_PIVOT = 1e-5  # of its diagonal entry: below this, float32 has left only rounding


class Factor(NamedTuple):
    """Each row's pivot, and its multipliers for the two rows that outlast it on either side."""

    pivots: Array
    left: Array
    right: Array
    num_levels: Array

    def forward(self, vectors: Array) -> Array:
        """L^-1 times the vectors."""

        def level(number: Array, vectors: Array) -> Array:
            going = jnp.where(_is_going(number, len(vectors)), vectors, 0)
            return vectors - _passed_on(number, self.left * going, self.right * going)

        return lax.fori_loop(np.int32(0), self.num_levels, level, vectors)

    def backward(self, vectors: Array) -> Array:
        """L'^-1 times the vectors. Each pass makes one more level exact."""
        return lax.fori_loop(0, self.num_levels, lambda _, x: vectors - self.beside(x), vectors)

    def beside(self, vectors: Array) -> Array:
        """L' - 1 times the vectors."""
        rows = np.arange(len(vectors))
        below, above = rows - (rows & -rows), (rows + (rows & -rows)) % len(rows)
        return self.left * vectors[below] + self.right * vectors[above]


def factor(diagonal: Array, couplings: Array, num_levels: Array) -> Factor:
    """`couplings` are of each row with the next. A pivot that is not positive is made so."""

    def positive(pivots: Array) -> Array:
        pivots = jnp.maximum(abs(pivots), _LEAST_PIVOT * abs(diagonal))
        return jnp.where(pivots > 0, pivots, 1)

    def level(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        pivots, left, right, after = carry
        is_going, before = _is_going(number, len(pivots)), jnp.roll(after, 1 << number, 0)
        down, up = (jnp.where(is_going, x / positive(pivots), 0) for x in (before, after))
        pivots -= _passed_on(number, down * before, up * after)
        return pivots, left + down, right + up, -jnp.roll(down * after, -(1 << number), 0)

    start = diagonal, jnp.zeros_like(diagonal), jnp.zeros_like(diagonal), couplings
    pivots, left, right, _ = lax.fori_loop(np.int32(0), num_levels, level, start)
    return Factor(positive(pivots), left, right, num_levels)


def _is_going(level: Array, count: int) -> Array:
    rows = np.arange(count, dtype=np.int32)[:, None]
    return (rows & -rows) == 1 << level


def _passed_on(level: Array, down: Array, up: Array) -> Array:
    return jnp.roll(down, -(1 << level), 0) + jnp.roll(up, 1 << level, 0)
