"""The linear layers: diagonal, low rank and dense."""

from typing import NamedTuple

from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, namespace


class Diagonal(NamedTuple):
    """The last axis is the point, or has length one if all share a map."""

    centres: Float[Array, "d #n"]
    scales: Float[Array, "d #n"]
    log_determinants: Float[Array, " #n"]

    def push(self, inner: Array) -> tuple[Array, Array]:
        return self.centres + self.scales * inner, self.log_determinants

    def pull(self, outer: Array) -> Array:
        return (outer - self.centres) / self.scales

    def score(self, inner: Array, gradients: Array) -> Array:
        return self.scales * gradients


class LowRank(NamedTuple):
    """Lengthens a few orthonormal directions, at a cost of d operations for each."""

    directions: Float[Array, "K*r d"]
    stretches: Float[Array, "K*r #n"]
    """One along the directions of other components."""

    def stretch(self, vectors: Float[Array, "d n"], power: int = 1) -> Float[Array, "d n"]:
        along = (self.stretches**power - 1) * (self.directions @ vectors)
        return vectors + self.directions.T @ along

    def push(self, inner: Array) -> tuple[Array, Array]:
        return self.stretch(inner), namespace(self).log(self.stretches).sum(0)

    def pull(self, outer: Array) -> Array:
        return self.stretch(outer, -1)

    def score(self, inner: Array, gradients: Array) -> Array:
        return self.stretch(gradients)


class Dense(NamedTuple):
    """Any matrices of determinant one: the scales hold the volume."""

    matrices: Float[Array, "K d d"]
    inverses: Float[Array, "K d d"]
    owners: Int[Array, " #n"]

    def _times(self, matrices: Array, vectors: Array) -> Array:
        xp, products = namespace(self, vectors), matrices[0] @ vectors
        for index in range(1, len(matrices)):
            products = xp.where(self.owners[None] == index, matrices[index] @ vectors, products)
        return products

    def push(self, inner: Array) -> tuple[Array, Array]:
        return self._times(self.matrices, inner), namespace(inner).zeros(1, inner.dtype)

    def pull(self, outer: Array) -> Array:
        return self._times(self.inverses, outer)

    def score(self, inner: Array, gradients: Array) -> Array:
        return self._times(self.matrices.mT, gradients)
