"""Folding q onto one copy of a density that seems to be symmetric.

Some coordinate of each exchangeable block is kept in order, by a map that is the identity wherever
the blocks are apart:

    ordered_k = scale log (exp(v_1 / scale) + ... + exp(v_k / scale))

The components live on v. A draw goes to a copy at random, and is weighed by the density there. That
weight is unbiased whether or not the symmetry is true (Andrieu and Roberts, 2009).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, Tree, finite_or_lowest
from raptor_jax.method.density import Density
from raptor_jax.space.exchanges import Exchange

_LEAST_GAP = 0.05  # of the scale: where two blocks meet, the inverse map has no end
_MOST_CHANGE, _ROUNDINGS = 0.02, 32  # of a log density at an image: more would show in the weights


class Order(NamedTuple):
    """For one of the density's guesses. A row of -1 stands for zero, which a sign keeps above."""

    is_on: Array
    rows: Int[Array, " K"]
    scale: Array


Orders = tuple[Order, ...]


class Copy(NamedTuple):
    """Where a draw went, and the density's own weight and aux there."""

    x: Float[Array, "d n"]
    value: Float[Array, " n"]
    aux: Tree


def folded(whole: Density, orders: Orders) -> Density:
    """The density of v. All but its `unguessed` take the symmetries to be true."""
    if not _folds(whole, orders):
        return whole

    def values(free: Array) -> tuple[Array, Tree]:
        points, log_volume = ordered(whole, orders, free)
        found, aux = whole.values(points)
        return found + log_volume, aux

    def gradients(free: Array) -> tuple[Array, Array]:
        assert whole.gradients is not None
        (points, log_volume), pull = jax.vjp(lambda x: ordered(whole, orders, x), free)
        found, slopes = whole.gradients(points)
        return found + log_volume, pull((slopes, jnp.ones_like(found)))[0]

    def unguessed(free: Array, key: Array) -> tuple[Array, Copy]:
        points, log_volume = ordered(whole, orders, free)
        for index, (exchange, order) in enumerate(_folds(whole, orders)):
            shape = exchange.size, free.shape[1]
            lots = streams.uniform(streams.fold(key, index + 1), shape, free.dtype)
            points = _sorted(exchange, points, lots * order.is_on)
        found, aux = whole.weights(points, key)
        return found + log_volume, Copy(points, found, aux)

    slopes = None if whole.gradients is None else gradients
    return whole._replace(values=values, gradients=slopes, unguessed=unguessed, guesses=())


def ordered(whole: Density, orders: Orders, free: Array) -> tuple[Array, Float[Array, " n"]]:
    """The points in the one copy, and the logs of the volumes that they stand for in them all."""
    log_volume = jnp.zeros_like(free[0])
    for exchange, (is_on, rows, scale) in _folds(whole, orders):
        keys = _with_zero(free)[rows]
        is_below = np.tri(exchange.size, dtype=bool)[:, :, None]
        lifts = jax.nn.logsumexp(
            jnp.where(is_below, (keys[None] - keys[:, None]) / scale, -np.inf), 1
        )
        free = free.at[rows[1:]].add(jnp.where(is_on, scale * lifts[1:], 0))
        log_volume += jnp.where(is_on, math.lgamma(exchange.size + 1) - lifts.sum(0), 0)
    return free, log_volume


def brought_home(whole: Density, orders: Orders, points: Array) -> Float[Array, "d n"]:
    """The v of points in any copy."""
    for exchange, (is_on, rows, scale) in _folds(whole, orders):
        points = _sorted(exchange, points, _with_zero(points)[rows] * is_on)
        gaps = jnp.maximum(jnp.diff(_with_zero(points)[rows], axis=0) / scale, _LEAST_GAP)
        points = points.at[rows[1:]].add(jnp.where(is_on, scale * jnp.log(-jnp.expm1(-gaps)), 0))
    return points


def copy_numbers(whole: Density, orders: Orders, points: Array) -> tuple[Float[Array, " n"], Array]:
    """Which copy each point is in, by Lehmer's code, and how many there are. Large ones round."""
    numbers, count = jnp.zeros_like(points[0]), jnp.ones((), points.dtype)
    for exchange, (is_on, rows, _) in _folds(whole, orders):
        keys, is_before = _with_zero(points)[rows], np.tri(exchange.size, k=-1, dtype=bool)
        digits = ((keys[None] > keys[:, None]) & is_before[:, :, None]).sum(1, points.dtype)
        units = np.cumprod(np.arange(exchange.size).clip(1), dtype=points.dtype)
        numbers += jnp.where(is_on, count * (units @ digits), 0)
        count *= jnp.where(is_on, float(math.factorial(exchange.size)), 1).astype(points.dtype)
    return numbers, count


def images(whole: Density, points: Float[Array, "d n"]) -> Float[Array, "d swap n"]:
    """Under each swap of each guess in turn."""

    def under(exchange: Exchange) -> Array:
        sources, signs = _swaps(exchange, len(points), points.dtype)
        return jax.vmap(exchange.reduced, out_axes=1)(signs * exchange.extended(points)[sources])

    return jnp.concatenate([under(guess.exchange) for guess in whole.guesses], 1)


def heights_at(whole: Density, points: Float[Array, "d swap n"]) -> list[Float[Array, "swap n"]]:
    """Of points like the `images`, for each guess."""
    heights = finite_or_lowest(whole.values(points.reshape(len(points), -1))[0])
    counts = np.cumsum([len(guess.exchange.swaps) for guess in whole.guesses])
    return jnp.split(heights.reshape(points.shape[1:]), counts[:-1])


def holding(whole: Density, points: Array, heights: Array) -> tuple[Bool[Array, " guess"], int]:
    """Whether each guess holds at all the points with a height above minus infinity; the calls."""
    slack = _MOST_CHANGE + _ROUNDINGS * float(np.finfo(points.dtype).eps) * abs(heights)
    found = heights_at(whole, images(whole, points))
    is_same = [(abs(x - heights[None]) <= slack[None]) | (heights[None] == -np.inf) for x in found]
    return jnp.stack([x.all() for x in is_same]), sum(x.size for x in found)


def switched(orders: Orders, may_stay: Array) -> Orders:
    flags = jnp.broadcast_to(may_stay, len(orders))
    return tuple(x._replace(is_on=x.is_on & flag) for x, flag in zip(orders, flags, strict=True))


def _folds(whole: Density, orders: Orders) -> list[tuple[Exchange, Order]]:
    pairs = zip(whole.guesses, orders, strict=True)
    return [(guess.exchange, order) for guess, order in pairs if guess.keys]


def _with_zero(points: Array) -> Array:
    return jnp.pad(points, [(0, 1), (0, 0)])


def _swaps(exchange: Exchange, dimension: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Each extended row's source and sign, under each swap."""
    size = dimension + len(exchange.simplices) * exchange.size
    sources = np.tile(np.arange(size, dtype=np.int32), (len(exchange.swaps), 1))
    signs = np.ones((*sources.shape, 1), dtype)
    for index, swap in enumerate(exchange.swaps):
        sources[index, swap.rows], signs[index, swap.rows, 0] = swap.sources, swap.signs
    return jnp.asarray(sources), jnp.asarray(signs)


def _sorted(exchange: Exchange, points: Array, keys: Float[Array, "K n"]) -> Array:
    """Each point, with its blocks in the order of their keys, by a bubble sort."""
    sources, signs = _swaps(exchange, len(points), points.dtype)

    def swap(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        points, keys = carry
        pair = lax.dynamic_slice_in_dim(keys, index, 2)
        points = jnp.where(pair[:1] > pair[1:], signs[index] * points[sources[index]], points)
        pair = jnp.stack([pair.min(0), pair.max(0)])
        return (points, lax.dynamic_update_slice_in_dim(keys, pair, index, 0)), None

    turns = np.concatenate([np.arange(end) for end in range(len(sources), 0, -1)], dtype=np.int32)
    return exchange.reduced(lax.scan(swap, (exchange.extended(points), keys), turns)[0][0])
