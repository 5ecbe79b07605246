"""Whole numbers among the coordinates. Each is handled in one of three ways.

spread     k stands for the interval from k - 1/2 to k + 1/2, which is sampled like any other
matched    k stands for a cell of a standard normal variable, with about the mass that k has
summed     k is not sampled: the density is summed over it, and k is drawn afterwards
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from raptor_jax.base.backend import Array, Tree, as_tuples, flatten, namespace
from raptor_jax.space.layout import Layout


class Dependent(NamedTuple):
    """A real coordinate whose place and spread follow one or two matched integers.

    What is sampled is its standard score. So a coefficient goes from its wide prior to its narrow
    posterior as its indicator is switched on, as under Carlin and Chib's (1995) pseudo-priors.

    Attributes:
        parents: two of the matched rows, by their numbers among those.
        leader: another row, not led itself, on which it is regressed.
        means, slopes, scales: for each pair of the parents' values.
    """

    row: int
    parents: tuple[int, int]
    leader: int
    means: tuple[float, ...]
    slopes: tuple[float, ...]
    scales: tuple[float, ...]


class Treatment(NamedTuple):
    """The rows of the flat position that are not simply spread. It is plain tuples, for JSON.

    Attributes:
        lowest, counts: of each row's values.
        base: if the rows are summed, values of them at which the density is finite.
        shares: if they are matched, the mass of each value's cell.
        owners: if they are summed term by term, as in `target.summing.owners_of`.
    """

    rows: tuple[int, ...] = ()
    lowest: tuple[int, ...] = ()
    counts: tuple[int, ...] = ()
    base: tuple[int, ...] = ()
    shares: tuple[tuple[float, ...], ...] = ()
    dependents: tuple[Dependent, ...] = ()
    owners: tuple[int, ...] = ()

    @classmethod
    def from_json(cls, fields: Sequence) -> "Treatment":
        found = cls(*as_tuples(fields))
        return found._replace(dependents=tuple(map(Dependent._make, found.dependents)))

    @property
    def num_calls(self) -> int:
        """Of the user's density, for one of ours."""
        changes = (1 if self.owners else len(self.rows)) * (max(self.counts, default=1) - 1)
        return 2 * (1 + changes) if self.base else 1

    @property
    def cuts(self) -> Float[Array, "row cut"]:
        """Between the cells. A value that a row lacks has an empty one."""
        is_last = np.arange(1, max(self.counts)) >= np.array(self.counts)[:, None]
        return special.ndtri(np.where(is_last, 1, np.cumsum(self.shares, 1)[:, :-1]))


@dataclasses.dataclass(frozen=True)
class Integers:
    """Attributes:
    layout: of the position with all its rows, before any prior.
    is_integer: for each of those rows.
    is_whole: for each leaf that the density gets, whether all its entries are whole numbers.
        is_weighed: whether any sum only proposes their values. The density's value is then the
            weight of those, and its gradient comes with the sum.
    """

    layout: Layout
    is_integer: np.ndarray
    is_whole: tuple[bool, ...]
    treatment: Treatment = dataclasses.field(default_factory=Treatment)
    is_weighed: bool = False

    @classmethod
    def of(cls, layout: Layout, is_integer: np.ndarray) -> "Integers":
        leaves = jax.tree.leaves(layout.unflatten(is_integer))
        return cls(layout, is_integer, tuple(bool(x.size and x.all()) for x in leaves))

    @property
    def sampled(self) -> tuple[Layout, np.ndarray]:
        """The layout of what is sampled, and the row that each of its coordinates stands for."""
        rows = np.arange(self.layout.size)
        if not self.treatment.base:
            return self.layout, rows
        leaves, names = jax.tree.leaves(self.layout.unflatten(rows)), self.layout.names
        tree: dict[str, Array] = {}
        for name, leaf in zip(self.layout.leaf_names, leaves, strict=True):
            kept = leaf[~np.isin(leaf, self.treatment.rows)]
            tree |= {name: leaf} if kept.size == leaf.size else {names[row]: row for row in kept}
        layout = dataclasses.replace(Layout.of(tree), dtype=self.layout.dtype)
        return layout, layout.flatten(tree)

    @property
    def spread(self) -> np.ndarray:
        """The rows of the integers that have no other treatment."""
        return np.setdiff1d(np.flatnonzero(self.is_integer), self.treatment.rows).astype(int)

    def rounded(self, points: Float[Array, "... d"]) -> tuple[Float[Array, "... D"], Array]:
        """All the rows, with any summed ones at their base, and a term for the log density."""
        xp, own, term = namespace(points), self.treatment, 0.0

        def row(values: Array) -> Array:
            return np.reshape(values, (1,) * (points.ndim - 1) + np.shape(values))

        is_own = np.isin(np.arange(self.layout.size), own.rows)
        index = np.maximum(is_own.cumsum() - 1, 0)
        if own.base:
            places = np.zeros(self.layout.size, int)
            places[self.sampled[1]] = np.arange(points.shape[-1])
            base = np.array(own.base, points.dtype)[index]
            points = xp.where(row(is_own), row(base), points[..., places])
        elif own.shares:
            normals, shares = points[..., np.array(own.rows)], np.array(own.shares, points.dtype)
            cells = (normals[..., None] > row(own.cuts.astype(points.dtype))).sum(-1)
            masses = xp.where(
                cells[..., None] == row(np.arange(shares.shape[1])[None]), row(shares), 0
            )
            term = -(normals**2 / 2 + math.log(2 * math.pi) / 2 + xp.log(masses.sum(-1))).sum(-1)
            values = (cells + row(own.lowest)).astype(points.dtype)
            points = xp.where(row(is_own), values[..., index], points)
            if own.dependents:
                points, log_scales = _placed(own, points, cells)
                term += log_scales
        whole = xp.round(points if xp is np else jax.lax.stop_gradient(points))
        return xp.where(row(self.is_integer), whole, points), term

    def typed(self, position: Tree) -> Tree:
        """With int32 for the leaves of whole numbers."""
        leaves, structure = flatten(position)
        pairs = zip(leaves, self.is_whole, strict=True)
        return structure.unflatten(
            [x.round().astype(np.int32) if whole else x for x, whole in pairs]
        )


def _placed(own: Treatment, points: Array, cells: Array) -> tuple[Array, Array]:
    """With the dependents' values in place of their scores; and the log of the Jacobian."""
    xp, (rows, parents, leaders, *tables) = (
        namespace(points),
        map(np.array, zip(*own.dependents, strict=True)),
    )
    pairs = cells[..., parents[:, 0]] * max(own.counts) + cells[..., parents[:, 1]]
    index = xp.broadcast_to(np.arange(len(rows)), pairs.shape)
    means, slopes, scales = (xp.asarray(x, points.dtype)[index, pairs] for x in tables)
    is_own = np.arange(points.shape[-1])[:, None] == rows
    is_moved = np.broadcast_to(is_own.any(1), points.shape)
    values = means + scales * points[..., rows]
    values += slopes * xp.where(is_moved, values[..., is_own.argmax(1)], points)[..., leaders]
    return xp.where(is_moved, values[..., is_own.argmax(1)], points), xp.log(scales).sum(-1)


@dataclasses.dataclass(frozen=True)
class TypedLayout(Layout):
    """Whose `unflatten` gives back the leaves of whole numbers as such."""

    is_whole: tuple[bool, ...] = ()

    @classmethod
    def like(cls, tree: Tree, batch_axes: int = 0) -> "TypedLayout":
        plain, leaves = Layout.of(tree, batch_axes), jax.tree.leaves(tree)
        is_whole = tuple(leaf.dtype.kind in "iu" for leaf in leaves)
        return cls(plain.structure, plain.shapes, plain.dtype, None, is_whole)

    def unflatten(self, flat: Array) -> Tree:
        pairs = zip(jax.tree.leaves(super().unflatten(flat)), self.is_whole, strict=True)
        return self.structure.unflatten([x.astype(int)[()] if whole else x for x, whole in pairs])
