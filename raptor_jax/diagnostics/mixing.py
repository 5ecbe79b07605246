"""Cheap measures of how well independent chains agree.

Each chain is cut into stretches, two unless the chains are few. The spread of the stretches' means
gives standard errors with no estimate of autocorrelation, so a stuck chain cannot hide.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, count_labels, divide, label_maxima, namespace, one_hot
from raptor_jax.space.periodic import circular_centres, wrap

_MIN_STRETCHES = 32
_MOST_INDICATORS = 128  # labels that each get a row as long as the draws
_BLOCK = 2**18  # numbers handled at once, so that draws on disk need not fit in memory


class Mixing(NamedTuple):
    """For each quantity."""

    mean: Array
    deviation: Array
    error: Array
    """The standard error of the mean."""
    rhat: Array
    effective_size: Array


def blocks(draws: Array, start: int = 0, stop: int | None = None) -> Iterator[slice]:
    """Slices of the draw axis."""
    stop = draws.shape[1] if stop is None else stop
    width = max(_BLOCK // max(draws[:, :1].size, 1), 1) if namespace(draws) is np else stop
    return (slice(i, min(i + width, stop)) for i in range(start, stop, width))


def _stretches(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    count = min(max(-(-_MIN_STRETCHES // shape[0]), 2), max(shape[1] // 2, 1))
    edges = [shape[1] * index // count for index in range(count + 1)]
    return list(itertools.pairwise(edges))


def _widened(values: Array) -> Array:
    return np.asarray(values, np.float64) if namespace(values) is np else values


def _compare(means: Array, squares: Array, lengths: np.ndarray) -> Mixing:
    """From the means and mean squares of shape (stretch, chain, quantity)."""
    xp, count = namespace(means), means.shape[0] * means.shape[1]
    shares = (lengths / lengths.sum())[:, None].astype(means.dtype)
    mean = (shares * means.mean(1)).sum(0)
    within = xp.maximum((shares * (squares - means**2).mean(1)).sum(0), 0)
    between = ((means - mean[None, None]) ** 2).sum((0, 1)) / (count - 1 or np.nan)
    length = float(lengths.mean())
    unbiased = within * (length / (length - 1) if length > 1 else np.nan)
    rhat = xp.sqrt(divide(within + between, unbiased))
    size = count * divide(within + between, between)
    return Mixing(mean, xp.sqrt(within + between), xp.sqrt(between / count), rhat, size)


def mixing(draws: Float[Array, "chain draw quantity"], periods: Array = None) -> Mixing:
    """Split R-hat (Gelman and Rubin, 1992) and the effective size from batch means.

    A quantity with a period is unrolled about its circular mean.
    """
    xp, stretches = namespace(draws), _stretches(draws.shape)
    origin, some = _widened(draws[:1, :1]), _widened(draws[:, :: max(draws.shape[1] // 8, 1)])
    if periods is not None:
        origin = circular_centres(some.reshape(-1, len(periods)).T, periods)[None, None]
    unit = abs(some - origin).max((0, 1))
    unit = xp.where(unit > 0, unit, 1)
    means, squares = [], []
    for start, stop in stretches:
        first = second = 0.0
        for block in blocks(draws, start, stop):
            values = wrap((draws[:, block] - origin).mT, periods).mT / unit[None, None]
            first += xp.einsum("cnq->cq", values)
            second += xp.einsum("cnq,cnq->cq", values, values)
        means.append(first / (stop - start))
        squares.append(second / (stop - start))
    found = _compare(xp.stack(means), xp.stack(squares), np.diff(stretches)[:, 0])
    return found._replace(
        mean=origin[0, 0] + unit * found.mean,
        deviation=unit * found.deviation,
        error=unit * found.error,
    )


def label_mixing(labels: Int[Array, "chain draw"], size: int, dtype: np.dtype) -> Mixing:
    """`mixing` of the indicator of each label."""
    xp, stretches, num_chains = namespace(labels), _stretches(labels.shape), len(labels)
    shares = []
    for start, stop in stretches:
        counts = 0.0
        for block in blocks(labels, start, stop):
            cells = labels[:, block] + size * xp.arange(num_chains, dtype=np.int32)[:, None]
            counts += count_labels(cells, num_chains * size, xp.ones(cells.shape, dtype))
        shares.append(xp.reshape(counts, (num_chains, size)) / (stop - start))
    return _compare(xp.stack(shares), xp.stack(shares), np.diff(stretches)[:, 0])


def count_crossings(labels: Int[Array, "chain draw"], size: int) -> Int[Array, " size"]:
    """How often a draw has each label when the one before it had another."""
    xp = namespace(labels)
    total = xp.zeros(size, int)
    for block in blocks(labels, 1):
        is_new = labels[:, block] != labels[:, block.start - 1 : block.stop - 1]
        total += count_labels(labels[:, block], size, is_new.astype(int)).astype(int)
    return total


def label_means(
    draws: Float[Array, "chain draw d"],
    labels: Int[Array, "chain draw"],
    centres: Float[Array, "size d"],
    periods: Array | None,
    weights: Float[Array, " draw"] = None,
) -> Float[Array, "size d"]:
    """The mean of each label's draws, with periodic coordinates unrolled about its centre.

    `weights` are for a single chain.
    """
    xp, centres = namespace(draws, labels), _widened(centres)
    sums: Array = 0.0
    counts: Array = 0.0
    for block in blocks(draws):
        own = labels[:, block].reshape(-1)
        offsets = wrap((draws[:, block].reshape(len(own), -1) - centres[own]).T, periods)
        masses = xp.ones(len(own), centres.dtype) if weights is None else weights[block]
        offsets = offsets if weights is None else offsets * masses
        if xp is np and len(centres) > len(offsets):
            sums += np.stack([count_labels(own, len(centres), row) for row in offsets], 1)
        elif xp is not np and len(centres) > _MOST_INDICATORS:
            sums += jax.ops.segment_sum(offsets.T, own, len(centres))
        else:
            sums += one_hot(own, len(centres), centres.dtype) @ offsets.T
        counts += count_labels(own, len(centres), masses)
    return centres + divide(sums, xp.reshape(counts, (-1, 1)))


def first_draws(
    draws: Float[Array, "chain draw d"], labels: Int[Array, "chain draw"], size: int
) -> Float[Array, "size d"]:
    """A draw with each label, about which its periodic coordinates can be unrolled."""
    xp = namespace(labels)
    rows = label_maxima(labels.ravel(), size, xp.arange(labels.size, dtype=np.int32))
    return draws.reshape(-1, draws.shape[2])[xp.maximum(rows, 0).astype(np.int32)]


def count_frozen(draws: Float[Array, "chain draw d"]) -> Int[Array, " d"]:
    """For each coordinate, the chains in which it never changes."""
    is_still = True
    for block in blocks(draws):
        is_still &= (draws[:, block] == draws[:, :1]).all(1)
        if namespace(draws) is np and not np.any(is_still):
            break
    return namespace(draws).sum(is_still, 0)
