"""Finding from gradients alone which coordinates a non-centred model multiplies by a scale.

If the likelihood sees standard normals z only as exp(b h) z, its gradient by the hub h is the sum
of b z times its gradient by z. With g the gradient of the whole log density, that reads

    g_h = sum of b z (g_z + z) + a function of h

at any points at all. So least squares gives every b, with no noise.
"""

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.approximation.rescaling import Rescaling
from raptor_jax.base.backend import Array
from raptor_jax.fit.maps.work import Sample, Work

_UNEXPLAINED = 0.03  # of the variance of g_h: a bounded scale is only nearly an exponential
_SIGNIFICANT = 4.0  # standard errors; where the data say nothing, either form serves
_DEGREE = 4  # of the polynomial that stands for the hub's own prior


def rescaling_of(work: Work, sample: Sample, candidates: Int[Array, " hub"]) -> Rescaling | None:
    origin, (dimension, count) = sample.points.mean(1), sample.points.shape
    if (missing := dimension + 2 * work.problem.population - count) > 0:
        shifts = np.arange(dimension)[:, None] * 7 + np.arange(missing)
        more = work.sample(np.take_along_axis(sample.points, shifts % count, 1))
        sample = Sample._make(map(np.hstack, zip(sample, more, strict=True)))
    sample = sample.at(np.isfinite(sample.values))
    powers = np.zeros((dimension, len(candidates)))
    for column, hub in enumerate(candidates):
        powers[:, column] = -_exponents(sample, hub)
    powers[candidates[powers.any(0)]] = 0
    is_hub = np.count_nonzero(powers, 0) > 1
    hubs = candidates[is_hub]
    return Rescaling(origin[hubs], hubs, powers[:, is_hub]) if len(hubs) else None


def _exponents(sample: Sample, hub: int) -> Float[Array, " d"]:
    """One value for all the coordinates that the hub scales, and zero for the others."""
    (points, _, gradients), zeros = sample, np.zeros(len(sample.points))
    own = np.vander((points[hub] - points[hub].mean()) / points[hub].std(), _DEGREE + 1).T
    terms = np.vstack([points * (gradients + points), own])
    terms[hub] = 0
    sizes = np.maximum(np.linalg.norm(terms, axis=1), 1e-300)
    terms /= sizes[:, None]
    if not np.isfinite(terms).all():
        return zeros
    inverse = np.linalg.inv(terms @ terms.T + 1e-10 * np.eye(len(terms)))
    coefficients = inverse @ (terms @ gradients[hub])
    noise = ((gradients[hub] - coefficients @ terms) ** 2).sum() / max(np.diff(terms.shape)[0], 1)
    scores = (abs(coefficients) / np.sqrt(noise * np.diag(inverse) + 1e-300))[: len(zeros)]
    values = (coefficients / sizes)[: len(zeros)]
    if not noise < _UNEXPLAINED * gradients[hub].var():
        return zeros
    is_scaled, common = scores > _SIGNIFICANT, values[scores.argmax()]
    is_alike = abs(values / common - 1) < 0.25
    is_other = is_scaled & ~is_alike & (abs(values / common) > 0.25)
    return zeros if is_other.sum() > is_alike.sum() / 4 else common * (is_scaled & is_alike)
