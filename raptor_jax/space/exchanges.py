"""Symmetries of a density: K blocks of coordinates that can be put in any order.

A change of sign counts as an exchange of two. All of this is plain tuples, so
that it can be hashed and written as JSON.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, as_tuples, namespace, with_row
from raptor_jax.space import simplices


class Swap(NamedTuple):
    """Its own inverse: each of the `rows` becomes its sign times its source, plus its shift."""

    rows: tuple[int, ...]
    sources: tuple[int, ...]
    signs: tuple[int, ...]
    shifts: tuple[float, ...]

    @classmethod
    def of(cls, sources: Int[Array, " D"], signs: Array, shifts: Array = 0.0) -> "Swap":
        """From an entry for every row."""
        rows = np.flatnonzero((sources != np.arange(len(sources))) | (signs < 0))
        shifts = np.broadcast_to(shifts, len(sources)).astype(float)
        parts = rows, sources[rows], signs[rows].astype(int), shifts[rows]
        return cls(*(tuple(part.tolist()) for part in parts))

    def apply(self, points: Float[Array, "D n"], is_moved: Array = True) -> None:
        """In place."""
        rows, (signs, shifts) = list(self.rows), np.array(self[2:], points.dtype)[:, :, None]
        points[rows] = np.where(is_moved, signs * points[list(self.sources)] + shifts, points[rows])


class Exchange(NamedTuple):
    """Attributes:
    swaps: of each block with the next. They act on the `extended` coordinates.
    simplices: the K - 1 free rows of each simplex whose K shares are exchanged too.
    kind: of those, as in `simplices.KINDS`.
    labels: rows of whole numbers that name a block, each with the number of the first block.
    """

    swaps: tuple[Swap, ...]
    simplices: tuple[tuple[int, ...], ...] = ()
    kind: str = ""
    labels: tuple[tuple[int, int], ...] = ()

    @property
    def size(self) -> int:
        return len(self.swaps) + 1

    def rows(self, dimension: int) -> list[int]:
        """All that it moves."""
        moved = {row for swap in self.swaps for row in swap.rows if row < dimension}
        return sorted(moved.union(*self.simplices))

    def extended(self, points: Float[Array, "d n"]) -> Float[Array, "D n"]:
        """A copy, followed by the logs of each simplex's shares."""
        xp = namespace(points)
        if not self.simplices:
            return xp.array(points)
        logs = simplices.to_logs(self.kind, points[np.array(self.simplices)])
        return xp.concatenate([points, logs.reshape(-1, points.shape[1]).astype(points.dtype)])

    def reduced(self, points: Float[Array, "D n"]) -> Float[Array, "d n"]:
        """The inverse of `extended`, in place."""
        if not self.simplices:
            return points
        rows = np.array(self.simplices)
        points, logs = points[: -(count := rows.size + len(rows))], points[-count:]
        free = simplices.from_logs(self.kind, logs.reshape(len(rows), -1, logs.shape[1]))
        return with_row(points, rows, free)

    def images(self, points: Float[Array, "d n"]) -> Float[Array, "swap d n"]:
        copies = [self.extended(points) for _ in self.swaps]
        for swap, copy in zip(self.swaps, copies, strict=True):
            swap.apply(copy)
        return np.stack([self.reduced(copy) for copy in copies])

    def sorted(self, points: Float[Array, "d n"], keys: Float[Array, "K n"]) -> Float[Array, "d n"]:
        """Each point, with its blocks in the order of their keys."""
        points, ranks = self.extended(points), keys.argsort(0).argsort(0).astype(np.int8)
        for row, first in self.labels:
            named = np.clip(points[row] - first, 0, self.size - 1).astype(int)
            points[row] = np.take_along_axis(ranks, named[None], 0)[0] + first
        for end in range(len(self.swaps), 0, -1):  # a bubble sort
            for index, swap in enumerate(self.swaps[:end]):
                pair = ranks[index : index + 2]
                swap.apply(points, is_moved := pair[0] > pair[1])
                pair[:] = np.where(is_moved, pair[::-1], pair)
        return self.reduced(points)

    def columns(self, dimension: int) -> Int[Array, "m K"]:
        """Each quantity that every block has once, such as its mean, by its row in each block."""
        links = [
            {row: source for row, source, sign, _ in zip(*swap, strict=True) if sign > 0}
            for swap in self.swaps
        ]
        later, found = {row for swap in self.swaps[1:] for row in swap.rows}, []
        for start in (row for row in links[0] if row < dimension and row not in later):
            chain = [start]
            for link in links:
                chain.append(link.get(chain[-1], -1))
            if min(chain) >= 0 and (self.size > 2 or chain[0] < chain[1]):
                found.append(chain)
        return np.array(found, int).reshape(-1, self.size)


class Guess(NamedTuple):
    """An exchange on the unconstrained scale, which may be false.

    Attributes:
        keys: each has a row of every block, by whose order it may be folded.
    """

    exchange: Exchange
    keys: tuple[tuple[int, ...], ...] = ()


class Symmetries(NamedTuple):
    """What a run has found. No two exchanges move the same row.

    Attributes:
        sampled: on the flat position, within its bounds.
        shown: the same, on what the density gives back: the user's draws if they are not the
            position, and then the aux.
        dropped: the leaves of the aux that do not follow the exchanges.
        is_one_copy: whether the draws have been moved to one copy.
    """

    sentences: tuple[str, ...] = ()
    sampled: tuple[Exchange, ...] = ()
    shown: tuple[Exchange, ...] = ()
    dropped: tuple[int, ...] = ()
    is_one_copy: bool = False

    def only(self, is_held: Array) -> "Symmetries":
        """There is a flag for each sentence."""
        kept: list[tuple] = [tuple(itertools.compress(x, is_held)) for x in self[:3]]
        return self._replace(sentences=kept[0], sampled=kept[1], shown=kept[2])

    @classmethod
    def from_json(cls, fields: Sequence) -> "Symmetries":
        def exchanges(nodes: tuple) -> tuple[Exchange, ...]:
            return tuple(Exchange(tuple(map(Swap._make, swaps)), *rest) for swaps, *rest in nodes)

        found = cls(*as_tuples(fields))
        return found._replace(sampled=exchanges(found.sampled), shown=exchanges(found.shown))


def num_copies(exchanges: Sequence[Exchange]) -> int:
    return math.prod(math.factorial(exchange.size) for exchange in exchanges)
