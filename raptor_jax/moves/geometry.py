"""The mixture as the moves see it, and the place of each chain in it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array
from raptor_jax.mixture.factors import Factors, gaussian_scores, student_scores
from raptor_jax.space.periodic import offsets_from

_FEW = 8  # up to this many components, unrolled selections beat gathers


class Tails(NamedTuple):
    """The heavy-tailed mixture q that jumps are drawn from."""

    log_weights: Float[Array, " K"]
    freedom: Float[Array, ""]
    destinations: Float[Array, "K K"]
    """Column k holds the cumulative probabilities of the components to jump to from k."""


class Geometry(NamedTuple):
    """What stays fixed between two updates of the mixture."""

    means: Float[Array, "K d"]
    factors: Factors
    """The K components' factors, then the global covariance's."""
    whitened_means: Float[Array, "K d"]
    periods: Float[Array, " d"] | None
    tails: Tails | None


class Place(NamedTuple):
    """Positions, and all that the moves need to know of them. The last axis is the chain."""

    position: Float[Array, "d chain"]
    whitened: Float[Array, "K+1 d chain"]
    """The position under each whitening matrix, with no mean taken off."""
    distances: Float[Array, "K chain"]
    terms: Float[Array, "K chain"] | None
    """The log of each term of q, up to a constant."""


def geometry_of(
    means: Array, factors: Factors, periods: Array | None = None, tails: Tails | None = None
) -> Geometry:
    whitened_means = (factors.whitening[:-1] * means[:, None, :]).sum(-1)
    return Geometry(means, factors, whitened_means, periods, tails)


def locate(geometry: Geometry, position: Float[Array, "d chain"]) -> Place:
    factors = geometry.factors
    if geometry.periods is None:
        whitened = apply_all(factors.whitening, position)
    else:
        # Each component sees the image of the position that is nearest to its mean.
        centres = jnp.concatenate([geometry.means, geometry.means[:1]])
        images = centres[:, :, None] + offsets_from(centres, position, geometry.periods)
        whitened = factors.whitening @ images
    distances = ((whitened[:-1] - geometry.whitened_means[:, :, None]) ** 2).sum(1)
    terms = None
    if geometry.tails is not None:
        log_scales = factors.log_scales[:-1] - geometry.tails.log_weights
        terms = student_scores(log_scales, distances, len(position), geometry.tails.freedom)
    return Place(position, whitened, distances, terms)


def mixture_region(geometry: Geometry, place: Place) -> Int[Array, " chain"]:
    """The component with the highest Gaussian density, leaving the weights out."""
    return argmax(gaussian_scores(geometry.factors.log_scales[:-1], place.distances))


def argmax(scores: Float[Array, "K chain"]) -> Int[Array, " chain"]:
    """Over components. Two plain reductions are faster than XLA's paired one."""
    indices = jnp.arange(len(scores), dtype=jnp.int32)[:, None]
    return jnp.where(scores < scores.max(0, keepdims=True), len(scores) - 1, indices).min(0)


def select(stacked: Float[Array, "K ... chain"], index: Int[Array, " chain"]) -> Array:
    """Each chain's own entry along the leading axis."""
    index = index.reshape((1,) * (stacked.ndim - 2) + index.shape)
    if len(stacked) > _FEW:
        return jnp.take_along_axis(stacked, index[None], 0, mode="promise_in_bounds")[0]
    selected = stacked[0]
    for k in range(1, len(stacked)):
        selected = jnp.where(index == k, stacked[k], selected)
    return selected


def apply_all(matrices: Array, vectors: Float[Array, "d chain"]) -> Float[Array, "K d chain"]:
    """Every matrix times every vector, as one product."""
    return (matrices.reshape(-1, len(vectors)) @ vectors).reshape(len(matrices), *vectors.shape)


def apply_own(matrices: Array, index: Array, vectors: Array) -> Float[Array, "d chain"]:
    """Each chain's vector times the matrix at its `index`."""
    if len(matrices) > _FEW:
        own = matrices.at[index].get(mode="promise_in_bounds")
        return (own * vectors.T[:, None, :]).sum(-1).T
    return select(apply_all(matrices, vectors), index)


def accumulate(weights: Float[Array, "K n"]) -> Float[Array, "K n"]:
    """Running sums down the leading axis; for few rows, one product beats XLA's scan."""
    if len(weights) > 64:
        return jnp.cumsum(weights, 0)
    return jnp.tri(len(weights), dtype=weights.dtype) @ weights


def pick(cumulative: Float[Array, "K chain"], uniform: Array) -> Int[Array, " chain"]:
    """Draw an index from each column of running sums, which need not end at one."""
    return (cumulative[:-1] < uniform[None] * cumulative[-1:]).sum(0, dtype=jnp.int32)


def pick_component(place: Place, uniform: Array) -> tuple[Int[Array, " chain"], Array]:
    """Draw a component from the responsibilities under q; also returns log q."""
    assert place.terms is not None
    top = place.terms.max(0)
    cumulative = accumulate(jnp.exp(place.terms - top[None]))
    return pick(cumulative, uniform), top + jnp.log(cumulative[-1])
