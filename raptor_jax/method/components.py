"""The components of q: Student-t's, each the image of one standard t under a linear map.

    y = centre + scales * (z + U (stretches - 1) U' z)

U has r orthonormal directions. With r = d a component is dense, and with fewer nothing has the size
d^2. A periodic coordinate is cut off at half a period from the centre.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int
from scipy import special

from raptor_jax.base.backend import (
    Array,
    Tree,
    finite_or_lowest,
    logsumexp,
    normalize,
    softmax,
    take,
)
from raptor_jax.method.density import Density
from raptor_jax.method.loops import only_if
from raptor_jax.method.tables import Tables
from raptor_jax.space.periodic import wrap

T = TypeVar("T")

_FLATTENING = 0.6  # q proposes by this power of the weights, so that light modes are met often
_SPREAD = 0.25  # and so much of its work is shared evenly among all the slots
_LARGE = 64**2  # numbers in a component's directions: more are not copied for every point
_REACH, _DEGREE = 5.5, 14  # of a polynomial in a normal score: see `radii`


class Shape(NamedTuple):
    """One component's map, or with a leading axis those of several."""

    centre: Float[Array, " d"]
    scales: Float[Array, " d"]
    directions: Float[Array, "d r"]
    stretches: Float[Array, " r"]
    tables: Tables | None = None
    """If they are used, z follows them, and is not a t."""

    @classmethod
    def upright(cls, centre: Array, scales: Array, rank: int) -> "Shape":
        identity = jnp.eye(len(centre), rank, dtype=centre.dtype)
        return cls(centre, scales, identity, jnp.ones(rank, centre.dtype))

    def untabled(self, like: Tables | None) -> "Shape":
        """With tables of that form, which it does not use."""
        return self._replace(tables=like and like._replace(is_used=jnp.zeros_like(like.is_used)))

    @property
    def is_tabled(self) -> Array:
        return (
            np.zeros(self.centre.shape[:-1], bool) if self.tables is None else self.tables.is_used
        )

    @property
    def log_volume(self) -> Array:
        return jnp.log(self.scales).sum(-1) + jnp.log(self.stretches).sum(-1)

    @property
    def deviations(self) -> Array:
        """Of each coordinate, if z is a standard normal."""
        extra = (self.directions**2 * (self.stretches**2 - 1)[..., None, :]).sum(-1)
        return self.scales * jnp.sqrt(jnp.maximum(1 + extra, 1e-6))

    def stretched(self, vectors: Float[Array, "d n"], power: int) -> Float[Array, "d n"]:
        gains = (self.stretches**power - 1)[:, None]
        return vectors + self.directions @ (gains * (self.directions.T @ vectors))

    def offsets(self, z: Float[Array, "d n"]) -> Float[Array, "d n"]:
        return self.scales[:, None] * self.stretched(z, 1)

    def whitened(self, y: Float[Array, "d n"], periods: Array | None) -> Float[Array, "d n"]:
        return self.stretched(wrap(y - self.centre[:, None], periods) / self.scales[:, None], -1)

    def squares(self, y: Float[Array, "d n"], periods: Array | None) -> Float[Array, " n"]:
        """Of the whitened points' lengths."""
        if len(self.stretches) < len(self.centre):
            return (self.whitened(y, periods) ** 2).sum(0)
        whitening = (self.directions / self.scales[:, None] / self.stretches[None]).T
        return ((whitening @ wrap(y - self.centre[:, None], periods)) ** 2).sum(0)

    def reshaped(self, shift: Array, gains: Array, basis: Array, root: Array) -> "Shape":
        """The map that first takes z to shift + gains * (z + B (root - 1) B' z), for the basis B.

        That is exact for a dense shape. Another keeps its most stretched directions.
        """
        (d, rank), gains = self.directions.shape, gains[:, None]
        centre = self.centre + self.offsets(shift[:, None])[:, 0]
        if rank == d:
            whole = self.offsets(gains * (basis @ root @ basis.T))
            scales = jnp.linalg.norm(whole / self.scales[:, None], axis=1) * self.scales
            return Shape(centre, scales, *jnp.linalg.svd(whole / scales[:, None])[:2])
        span = jnp.hstack([self.directions / gains, self.directions * gains, basis])
        span = jnp.linalg.qr(span)[0]
        inner = span + basis @ ((root - jnp.eye(len(root), dtype=root.dtype)) @ (basis.T @ span))
        turn, stretches, _ = jnp.linalg.svd(span.T @ (self.stretched(gains * inner, 1) / gains))
        kept = lax.top_k(abs(jnp.log(stretches)), rank)[1]
        return Shape(centre, self.scales * gains[:, 0], span @ turn[:, kept], stretches[kept])

    def basis(self, leads: Float[Array, "d r"]) -> Float[Array, "d m"]:
        """The directions in which to look for a better shape: all, or its own and the `leads`."""
        d, rank = self.directions.shape
        if rank == d:
            return jnp.eye(d, dtype=leads.dtype)
        return jnp.linalg.qr(jnp.hstack([leads, self.directions]))[0]

    @property
    def conditional_deviations(self) -> Array:
        """Of each coordinate, when the others are held."""
        return self.scales**2 / self._replace(stretches=1 / self.stretches).deviations

    @property
    def is_sound(self) -> Array:
        return jnp.isfinite(self.log_volume + self.centre.sum() + self.directions.sum())


class Components(NamedTuple):
    """A slot with no weight is unused. The used ones come first.

    Attributes:
        weights: their parts of the mass.
        shares: the weights with which q proposes.
    """

    weights: Float[Array, " K"]
    shares: Float[Array, " K"]
    shapes: Shape

    @classmethod
    def of(cls, weights: Array, shapes: Shape) -> "Components":
        even = (weights > 0).astype(weights.dtype) * (_SPREAD / len(weights))
        return cls(weights, normalize(normalize(weights**_FLATTENING) + even), shapes)


def freedom(dimension: int) -> int:
    """Tails this heavy cost a Gaussian target about a sixth of its effective size, at any d."""
    return dimension + 4


def log_standard(squares: Array, dimension: int) -> Array:
    """The standard t's log density, at points with these squared lengths."""
    nu, power = freedom(dimension), (freedom(dimension) + dimension) / 2
    constant = math.lgamma(power) - math.lgamma(nu / 2) - dimension / 2 * math.log(nu * math.pi)
    return constant - power * jnp.log(1 + squares / nu)


def standard_score(z: Float[Array, "d n"]) -> Float[Array, "d n"]:
    nu = freedom(len(z))
    return -z * ((nu + len(z)) / (nu + (z**2).sum(0, keepdims=True)))


def radii(normals: Array, dimension: int) -> Array:
    """The factors that turn normal vectors into t's, from one more normal for each.

    Their log is so smooth in it that a polynomial is good to a part in a million.
    """
    half = freedom(dimension) / 2

    def exact(scaled: np.ndarray) -> np.ndarray:
        return np.log(half / special.gammaincinv(half, special.ndtr(_REACH * scaled))) / 2

    series = np.polynomial.Chebyshev.interpolate(exact, _DEGREE)
    scaled, total = (normals / _REACH).clip(-1, 1), jnp.zeros_like(normals)
    for coefficient in np.polynomial.chebyshev.cheb2poly(series.coef)[::-1].tolist():
        total = total * scaled + coefficient
    return jnp.exp(total)


def drawn(shapes: Shape, labels: Array, uniforms: Array, normals: Array) -> Float[Array, "d n"]:
    """A z for each label. `normals` has a row for the radius, and then the uniforms' scores."""
    z, tables = normals[1:] * radii(normals[:1], len(uniforms)), shapes.tables
    if tables is None:
        return z
    is_tabled = tables.is_used[labels][None]
    return only_if(
        is_tabled.any(), lambda z: jnp.where(is_tabled, tables.quantiles(labels, uniforms), z), z
    )


def log_base(shapes: Shape, labels: Array, z: Float[Array, "d n"]) -> Float[Array, " n"]:
    """The log density of each z, under its label's component."""
    logs, tables = log_standard((z**2).sum(0), len(z)), shapes.tables
    if tables is None:
        return logs
    is_tabled = tables.is_used[labels]
    return only_if(
        is_tabled.any(),
        lambda logs: jnp.where(is_tabled, tables.log_density(labels, z), logs),
        logs,
    )


def fold_slots(
    density: Density, is_used: Array, function: Callable[..., T], rows: Tree, carry: T
) -> T:
    """Applies `function(first slot, some rows, carry)` up to the last slot that is used."""
    width = density.sizes.slots_at_once
    count = jnp.where(is_used, jnp.arange(len(is_used), dtype=np.int32), -1).max() // width + 1

    def some(index: Array, carry: T) -> T:
        part = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, index * width, width), rows)
        return function(index * width, part, carry)

    return lax.fori_loop(np.int32(0), count, some, carry)


def over_slots(
    density: Density, is_used: Array, function: Callable[..., T], rows: Tree, outputs: T
) -> T:
    """`outputs`, with `function(*row)` in each slot up to the last that is used, or a few more."""

    def fill(first: Array, part: Tree, outputs: T) -> T:
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(write, outputs, jax.vmap(function)(*part))

    return fold_slots(density, is_used, fill, rows, outputs)


def log_terms(density: Density, q: Components, y: Float[Array, "d n"]) -> Float[Array, "K n"]:
    """Each component's log density, plus the log of its share."""
    empty = jnp.full((len(q.weights), y.shape[1]), -np.inf, y.dtype)
    term = functools.partial(log_term, density, y)
    return over_slots(density, q.weights > 0, term, (q.shapes, jnp.log(q.shares)), empty)


def log_term(density: Density, y: Array, shape: Shape, log_weight: Array) -> Float[Array, " n"]:
    standard = log_standard(shape.squares(y, density.periods), len(y))
    if shape.tables is not None:
        own, labels = jax.tree.map(lambda x: x[None], shape.tables), np.zeros(1, np.int32)
        standard = only_if(
            shape.is_tabled,
            lambda _: own.log_density(labels, shape.whitened(y, density.periods)),
            standard,
        )
    return finite_or_lowest(log_weight - shape.log_volume + standard)


def log_mixture(
    density: Density, y: Array, shapes: Shape, log_weights: Array, votes: Array | None = None
) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    """The log of the terms' sum, and which is highest with its vote. Unused slots cost nothing."""

    def add(first: Array, part: tuple, carry: tuple) -> tuple:
        total, top, region = carry
        terms = jax.vmap(functools.partial(log_term, density, y))(*part[:2])
        voted = terms + part[2][:, None]
        region = jnp.where(voted.max(0) > top, first + voted.argmax(0).astype(np.int32), region)
        return jnp.logaddexp(total, logsumexp(terms)), jnp.maximum(top, voted.max(0)), region

    lowest = jnp.full(y.shape[1], -np.inf, y.dtype)
    rows = shapes, log_weights, jnp.zeros_like(log_weights) if votes is None else votes
    start = lowest, lowest, jnp.zeros(y.shape[1], np.int32)
    return fold_slots(density, log_weights > -np.inf, add, rows, start)[::2]


def log_claims(density: Density, y: Array, q: Components, logs: Array) -> Float[Array, " K"]:
    """For each component, the log of the sum over the points of its term times exp(`logs`)."""

    def claimed(shape: Shape, log_share: Array) -> Array:
        return logsumexp(log_term(density, y, shape, log_share) + logs)

    rows, empty = (q.shapes, jnp.log(q.shares)), jnp.full_like(q.weights, -np.inf)
    return over_slots(density, q.weights > 0, claimed, rows, empty)


def score(density: Density, q: Components, y: Array, terms: Array) -> Float[Array, "d n"]:
    """The gradient of log q."""

    def own(shape: Shape, claims: Array) -> Array:
        z = shape.whitened(y, density.periods)
        return shape.stretched(claims[None] * standard_score(z), -1) / shape.scales[:, None]

    def add(_: Array, part: Tree, total: Array) -> Array:
        return total + jax.vmap(own)(*part).sum(0)

    return fold_slots(density, q.weights > 0, add, (q.shapes, softmax(terms)), jnp.zeros_like(y))


class Frames(NamedTuple):
    """A shape for each of n points. Vectors have the shape (d, n).

    Attributes:
        directions: of each point. Large ones are of each slot instead, and come with `labels`.
    """

    centre: Float[Array, "d n"]
    scales: Float[Array, "d n"]
    stretches: Float[Array, "r n"]
    directions: Float[Array, "n d r"]
    labels: Int[Array, " n"] | None

    @classmethod
    def of(cls, shapes: Shape, labels: Array) -> "Frames":
        centre, scales, stretches = take((shapes.centre, shapes.scales, shapes.stretches), labels)
        if shapes.directions[0].size > _LARGE:
            return cls(centre.T, scales.T, stretches.T, shapes.directions, labels)
        return cls(centre.T, scales.T, stretches.T, shapes.directions[labels], None)

    def stretched(self, vectors: Array, power: int) -> Array:
        gains, labels = self.stretches**power - 1, self.labels
        if labels is None:
            # On a CPU, jaxlib 0.10.2 gets these wrong if they are written as sums of products.
            along = jnp.einsum("ndr,dn->rn", self.directions, vectors) * gains
            return vectors + jnp.einsum("ndr,rn->dn", self.directions, along)

        def add(slot: Array, total: Array) -> Array:
            along = self.directions[slot].T @ vectors * gains
            return total + self.directions[slot] @ jnp.where(labels[None] == slot, along, 0)

        return lax.fori_loop(labels.min(), labels.max() + 1, add, vectors)

    def whitened(self, y: Array, periods: Array | None) -> Array:
        return self.stretched(wrap(y - self.centre, periods) / self.scales, -1)

    def placed(self, z: Array, periods: Array | None) -> tuple[Array, Array]:
        """The points, and whether each is within half a period of its centre."""
        offsets = self.scales * self.stretched(z, 1)
        return wrap(self.centre + offsets, periods), (wrap(offsets, periods) == offsets).all(0)
