"""A mode's precision from differences of gradients, and the triangular map that it gives.

A series or a field has a sparse precision, which no low rank can hold and no affordable number of
draws could estimate. The Hessian shows it without noise. If each coordinate is a linear function of
the earlier ones plus an innovation, of any law, the Cholesky factor leads back to those
innovations, and so gives the warps independent coordinates to bend.
"""

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.approximation.maps import Maps
from raptor_jax.base.backend import Array
from raptor_jax.fit import settings
from raptor_jax.fit.maps.work import Sample, Work


def conditional_scales(sample: Sample) -> Float[Array, " d"]:
    """Each coordinate's deviation when the others are held fixed, from the size of its gradient."""
    typical = np.median(abs(sample.gradients), axis=1) / settings.NORMAL_QUARTILE
    return 1 / np.maximum(typical, 1 / np.maximum(sample.points.std(1), 1e-300))


def precision_at(
    work: Work, point: Float[Array, " d"], scales: Float[Array, " d"], axes: Int[Array, " axis"]
) -> Float[Array, "axis axis"]:
    """Minus the Hessian along these axes, in units of the scales."""
    steps = settings.CLOSE_UP * np.diag(scales)[:, axes]
    pair = work.pair(point[:, None] + steps, point[:, None] - steps)
    ahead, behind = (sample.gradients[axes] for sample in pair)
    precision = scales[axes, None] * (behind - ahead) / (2 * settings.CLOSE_UP)
    return (precision + precision.T) / 2


def root_of(precision: Array, offsets: Float[Array, "d n"]) -> Float[Array, "d d"]:
    """A root of the covariance. Where the density is flat or convex, the draws give the width."""
    values, vectors = np.linalg.eigh(precision)
    widest = settings.WIDEST**2 * (vectors.T @ offsets).var(1)
    return vectors / np.sqrt(np.maximum(abs(values), 1 / np.maximum(widest, 1)))


def lower_triangular(root: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Another root of the same covariance, which is never formed: it may be ill conditioned."""
    upper = np.linalg.qr(root.T).R
    return upper.T * np.sign(np.diag(upper))


def triangular(work: Work, sample: Sample) -> Maps:
    """The Gaussian with the curvature at the middle of the sample."""
    middle, scales = sample.points.mean(1), conditional_scales(sample)
    precision = precision_at(work, middle, scales, np.arange(len(middle)))
    root = scales[:, None] * root_of(precision, sample.points / scales[:, None])
    maps = Maps.diagonal(middle, scales)._replace(window=work.window)
    return maps.with_root(lower_triangular(root))
