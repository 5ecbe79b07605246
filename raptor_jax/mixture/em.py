"""The one weighted EM update, which the online, classical and warm-up fits all use.

A mixture and the number of draws behind it are the sufficient statistics, so the update is online
EM with step 1/n (Andrieu and Moulines, 2006; the paper's section 3.3). With almost no draws behind
the mixture it is the classical M-step. The statistics stay centred, because E[xx'] - mm' cancels in
float32.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import (
    Array,
    choose,
    diagonal,
    diagonal_matrices,
    divide,
    namespace,
    weighted_sums,
)
from raptor_jax.mixture.factors import Factors, factorize
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.space.periodic import offsets_from

Pool = Callable[[Array], Array]
"""Sums an array over the devices that share the chains."""


class _Moments(NamedTuple):
    """Each component's weighted count, mean and centred sum of squares in a batch of draws."""

    counts: Float[Array, " K"]
    means: Float[Array, "K d"]
    scatters: Float[Array, "K d d"]


def update(
    mixture: Mixture,
    count: Array,
    points: Float[Array, "d n"],
    shares: Float[Array, "K n"],
    periods: Array | None = None,
    pool: Pool = lambda total: total,
) -> Mixture:
    """Merge weighted points into a mixture that stands for `count` draws.

    `shares` are the responsibilities times the points' weights. Periodic coordinates are unrolled
    about the current means.
    """
    return _absorb(mixture, count, _moments(mixture.means, points, shares, periods, pool))


def _moments(
    means: Array, points: Array, shares: Array, periods: Array | None, pool: Pool
) -> _Moments:
    xp = namespace(points, shares)
    counts = pool(shares.sum(1))

    def total(centres: Array, points: Array, shares: Array) -> Array:
        return (offsets_from(centres, points, periods) * shares[:, None]).sum(2)

    def scatter(centres: Array, points: Array, shares: Array) -> Array:
        weighted = offsets_from(centres, points, periods) * xp.sqrt(shares)[:, None]
        return weighted @ weighted.mT

    if periods is None:
        centres = divide(pool(shares @ points.T), counts[:, None])
    else:
        centres = means + divide(pool(weighted_sums(total, means, points, shares)), counts[:, None])
    centres = xp.where(counts[:, None] > 1e-12, centres, means)
    return _Moments(counts, centres, pool(weighted_sums(scatter, centres, points, shares)))


def _absorb(mixture: Mixture, count: Array, batch: _Moments) -> Mixture:
    totals = mixture.weights * count + batch.counts
    gain = divide(batch.counts, totals)[:, None]
    # Not 1 - gain, which rounds to zero after a large batch.
    kept = namespace(totals).where(gain[:, 0] > 0, divide(mixture.weights * count, totals), 1)[
        :, None
    ]
    shift = batch.means - mixture.means
    between = (gain * kept * shift)[:, :, None] * shift[:, None, :]
    added = regularize(divide(batch.scatters, totals[:, None, None]) + between)
    covariances = kept[:, :, None] * mixture.covariances + added
    return Mixture(
        totals / totals.sum(), mixture.means + gain * shift, (covariances + covariances.mT) / 2
    )


def regularize(covariances: Array, dtype: np.dtype | None = None) -> Array:
    """Raise each variance by a few rounding errors of its own size in `dtype`."""
    epsilon = float(np.finfo(dtype or covariances.dtype).eps)
    jitter = 4 * epsilon * covariances.shape[-1] ** 0.5
    return covariances + diagonal_matrices(jitter * diagonal(covariances))


def keep_last_good(
    covariances: Array, old_covariances: Array, old_factors: Factors
) -> tuple[Array, Factors]:
    """Factor new covariances, falling back on the old wherever that fails."""
    xp = namespace(covariances)
    factors = factorize(covariances)
    is_good = xp.isfinite(factors.log_scales)
    return choose(is_good, (covariances, factors), (old_covariances, old_factors))
