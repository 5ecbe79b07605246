"""Draws from a frozen q: resampled from even points if it fits, and otherwise the chains'."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, divide, softmax
from raptor_jax.method.chains import MOST_LEAPFROGS, Pace
from raptor_jax.method.density import Density, Sample, columns

MOST_COST = 8.0  # the mean of p / q under p, above which local moves serve better
_FAIR_COST = 30.0  # a round's even points are then worth a hundred draws
_POINTS_PER_COST = 2  # for each draw, so that few are copies
_MOST_COPIES = 32  # a point that is due more lies in a hole, which only local moves can explore
_GRAINS = 2**30  # weights are summed as integers, since a float's running sum is not monotone

# A gain is minus the log of the correlation between one draw and the next.
_AMPLE_GAIN, _AMPLE_CALLS = 1.5, 32  # nearly independent draws, if so many cheap calls buy that
_LEAST_GAIN, _MOST_CALLS = 0.15, 400  # 128,000 are then worth 10,000, for as many calls as NUTS's
_LEAST_TURNS = 100  # the gain over a whole chain that keeps R-hat below 1.02
_CORRELATIONS = 0.1, 0.99  # the range that one round can measure


def systematic(weights: Float[Array, " n"], marks: Array) -> Int[Array, "..."]:
    """The point at each mark from 0 to 1. It is never one with no weight, unless all have none."""
    totals = jnp.cumsum((divide(weights, weights.sum()) * _GRAINS).astype(np.int32), dtype=np.int32)
    marks = jnp.minimum((marks * totals[-1].astype(marks.dtype)).astype(np.int32), totals[-1] - 1)
    return jnp.searchsorted(totals, marks, side="right").astype(np.int32)


def resampled(
    density: Density, key: Array, even: Sample, curve: Array, cost: Array
) -> tuple[Sample, Array, Array]:
    """A block of draws, how many of them count, and whether a hole has shown.

    Resampling along a curve that fills space keeps the points' evenness (Gerber, Chopin and
    Whiteley, 2019). The draws are then dealt out at random, with any copies side by side.
    """
    sizes, order = density.sizes, jnp.argsort(curve, stable=False)
    per_draw = _POINTS_PER_COST * sizes.thin * cost
    length = jnp.round(sizes.points / sizes.chains / per_draw).astype(np.int32).clip(1, sizes.block)
    weights, count = softmax(even.log_ratios), length * sizes.chains
    ranks = np.arange(sizes.block * sizes.chains, dtype=np.int32)
    marks = (ranks.astype(weights.dtype) + streams.uniform(key, (1,), weights.dtype)) / count
    picks = order[systematic(weights[order], jnp.minimum(marks, 1))].astype(np.uint32)
    lots = streams.threefry((key[1], key[0]), picks, picks)[0]
    picks = jax.lax.sort((jnp.where(ranks < count, lots >> 1, np.uint32(2**31)), picks))[1]
    places = np.arange(sizes.block, dtype=np.int32)[:, None] + length * ranks[None, : sizes.chains]
    block = jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), columns(even, picks[places]))
    block = block._replace(is_accepted=(picks != jnp.roll(picks, 1))[places])
    return block, length, weights.max() * count > _MOST_COPIES


def pace_of(density: Density, cost: Array, stride: Array, is_frozen: Array) -> Pace:
    """While q is fitted and its even points reach the mass, chains need only look about them."""
    length = jnp.where(is_frozen, density.sizes.block, density.sizes.round_draws)
    longest = jnp.where(
        ~is_frozen & (cost < _FAIR_COST), density.sizes.few_leapfrogs, MOST_LEAPFROGS
    )
    return Pace(length, stride, longest.astype(np.int32), is_frozen)


def next_stride(density: Density, block: Sample, stride: Array, calls: Array) -> Array:
    """The moves between draws, from the correlation in the slowest coordinate.

    `calls` is the mean cost of a move.
    """
    sizes, periods, y = density.sizes, density.periods, block.points.y
    if periods is not None:
        turns = (2 * np.pi / jnp.where(periods > 0, periods, 1))[None, :, None]
        y = jnp.where(periods[None, :, None] > 0, jnp.sin(turns * y + 1), y)
    series = jnp.concatenate([y, block.points.height[:, None]], 1)
    changes = (jnp.diff(series, axis=0) ** 2).mean((0, 2))
    slowest = 1 - jnp.nanmin(changes / series.var((0, 2))) / 2
    gain = -jnp.log(jnp.nan_to_num(slowest).clip(*_CORRELATIONS)) / stride.astype(y.dtype)
    ample = jnp.minimum(_AMPLE_GAIN / gain, _AMPLE_CALLS * sizes.effort * sizes.cheapness / calls)
    least = min(max(_LEAST_GAIN, _LEAST_TURNS / sizes.draws), _AMPLE_GAIN)
    needed = jnp.minimum(least / gain, _MOST_CALLS * max(sizes.effort, 1) / calls)
    return sizes.thin * jnp.maximum(jnp.round(jnp.maximum(ample, needed)), 1).astype(np.int32)
