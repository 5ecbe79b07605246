"""Draws from even points, for a q that fits."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, divide, softmax
from raptor_jax.method.density import Density, Sample, columns
from raptor_jax.method.sizes import points_per_cost

_LAYER_PRICE = 8  # about the calls that a point takes under a layer
_HOLE = 64  # times the mean of p / q under p: only local moves can explore a place so high
_GRAINS = 2**30  # weights are summed as integers, since a float's running sum is not monotone


def systematic(weights: Float[Array, " n"], marks: Array) -> Int[Array, "..."]:
    """The point at each mark from 0 to 1. It is never one with no weight, unless all have none."""
    totals = jnp.cumsum((divide(weights, weights.sum()) * _GRAINS).astype(np.int32), dtype=np.int32)
    marks = jnp.minimum((marks * totals[-1].astype(marks.dtype)).astype(np.int32), totals[-1] - 1)
    return jnp.searchsorted(totals, marks, side="right").astype(np.int32)


def resampled(
    density: Density, key: Array, even: Sample, curve: Array, cost: Array, has_layer: Array
) -> tuple[Sample, Array, Array]:
    """A block of draws, how many of its rows count, and whether a hole has shown.

    Resampling along a curve that fills space keeps the points' evenness (Gerber, Chopin and
    Whiteley, 2019). The draws are then dealt out at random, with any copies side by side.
    """
    sizes, order = density.sizes, jnp.argsort(curve, stable=False)
    rates = (points_per_cost(sizes.cheapness / price) for price in (_LAYER_PRICE, 1))
    per_draw = sizes.thin * cost * jnp.where(has_layer, *rates)
    length = jnp.round(sizes.points / sizes.kept / per_draw).astype(np.int32).clip(1, sizes.rows)
    weights, count = softmax(even.log_ratios), length * sizes.kept
    ranks = np.arange(sizes.rows * sizes.kept, dtype=np.int32)
    marks = (ranks.astype(weights.dtype) + streams.uniform(key, (1,), weights.dtype)) / count
    picks = order[systematic(weights[order], jnp.minimum(marks, 1))].astype(np.uint32)
    lots = streams.threefry((key[1], key[0]), picks, picks)[0]
    picks = jax.lax.sort((jnp.where(ranks < count, lots >> 1, np.uint32(2**31)), picks))[1]
    places = np.arange(sizes.rows, dtype=np.int32)[:, None] + length * ranks[None, : sizes.kept]
    block = jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), columns(even, picks[places]))
    block = block._replace(is_accepted=(picks != jnp.roll(picks, 1))[places])
    return block, length, weights.max() * sizes.points > _HOLE * cost
