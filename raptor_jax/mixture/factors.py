"""Factored covariances, and the component densities that follow from them.

Inside the library, batches of points have shape (d, n): with the long axis last, the arithmetic
vectorises whatever the dimension.
"""

import math
from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Float

from raptor_jax.base.backend import Array, diagonal, in_pieces, namespace
from raptor_jax.base.linalg import cholesky, invert_lower
from raptor_jax.space.periodic import offsets_from

# Multiplications in one product. OpenBLAS shares a larger one among threads, and on a busy machine
# their waiting for each other costs tens of times the work.
_UNSHARED_WORK = 500_000


class Factors(NamedTuple):
    """Cholesky factors L of K covariances, their inverses, and log det L."""

    colouring: Float[Array, "K d d"]
    whitening: Float[Array, "K d d"]
    log_scales: Float[Array, " K"]


def factorize(covariances: Float[Array, "K d d"]) -> Factors:
    """A covariance that is not positive definite gets a log scale that is not finite."""
    lower = cholesky(covariances)
    return Factors(lower, invert_lower(lower), namespace(lower).log(diagonal(lower)).sum(-1))


def squared_distances(
    means: Array, factors: Factors, points: Float[Array, "d n"], periods: Array | None = None
) -> Float[Array, "K n"]:
    """Squared Mahalanobis distances from each component."""

    if namespace(means, points) is np and points.dtype == np.float64:
        return _distances_on_host(means, factors.whitening, points, periods)

    def measure(means: Array, whitening: Array) -> Array:
        whitened = whitening @ offsets_from(means, points, periods)
        return namespace(whitened).einsum("kdn,kdn->kn", whitened, whitened)

    return in_pieces(measure, points, means, factors.whitening)


def _distances_on_host(
    means: np.ndarray, whitening: np.ndarray, points: np.ndarray, periods: np.ndarray | None
) -> np.ndarray:
    """In blocks that fit the cache, and that BLAS keeps on one thread.

    Whitening before the means come off loses digits, but float64 has them to spare.
    """
    size, count = len(means), points.shape[1]
    affine = np.concatenate([whitening, -whitening @ means[:, :, None]], 2)
    padded = np.concatenate([points, np.ones((1, count))])
    width = min(max(2**16 // means.size, 64), max(_UNSHARED_WORK // affine[0].size, 16))
    distances = np.empty((size, count))
    if periods is not None:
        own = np.flatnonzero(periods)
        turns, centres = points[own] / periods[own, None], means[:, own, None] / periods[own, None]
        laps = whitening[:, :, own] * periods[own].astype(np.float64)
    for block in (slice(start, start + width) for start in range(0, count, width)):
        whitened = affine @ padded[:, block]
        if periods is not None:
            whitened -= laps @ np.rint(turns[:, block] - centres)
        np.einsum("kdn,kdn->kn", whitened, whitened, out=distances[:, block])
    return distances


def gaussian_scores(log_scales: Array, distances: Float[Array, "K n"]) -> Float[Array, "K n"]:
    """Log densities of Gaussian components, less their shared constant."""
    return -log_scales[:, None] - distances / 2


def student_scores(
    log_scales: Array, distances: Float[Array, "K n"], dimension: int, freedom: Array
) -> Float[Array, "K n"]:
    """Log densities of Student-t components, less `student_constant`."""
    xp, power = namespace(distances), (freedom + dimension) / 2
    scores = xp.log(distances + freedom)
    scores *= -power
    scores += (power * xp.log(freedom) - log_scales)[:, None]
    return scores


def student_constant(dimension: int, freedom: Array) -> Array:
    xp = namespace(freedom)
    gammaln = (scipy.special if xp is np else jax.scipy.special).gammaln
    ratio = gammaln((freedom + dimension) / 2) - gammaln(freedom / 2)
    return ratio - dimension / 2 * xp.log(freedom * math.pi)
