"""Gaussians along the neck of a funnel.

Where one coordinate sets the scale of others, climbs run up the neck to a peak that holds no
mass, and the fit's growth follows too slowly. The mass lies on the way there, and looks alike at
every scale. So the component nearest to such a peak is shrunk towards it by equal factors, and
each step is offered to the fit as a peak. If there is no neck, the density is low at them all.
"""

import math

import numpy as np

from raptor_jax.base.backend import Array, diagonal, namespace
from raptor_jax.fit import settings
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.curvature import Peaks
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.space.periodic import wrap


def spikes(peaks: Peaks, log_z: Array) -> Array:
    """The heights of the peaks that q misses, though they hold no mass; else minus infinity."""
    is_spike = (peaks.top_ratios > settings.UNSEEN) & (peaks.log_masses < log_z - settings.UNSEEN)
    return namespace(peaks).where(is_spike, peaks.values, -np.inf)


def neck_of(problem: Problem, q: StudentMixture, log_z: Array, peaks: Peaks) -> tuple[Peaks, int]:
    """Steps towards the highest spike, with no mass if there is none; and the calls made."""
    xp, d, heights = problem.xp, problem.dimension, spikes(peaks, log_z)
    top, axes = peaks.points[heights.argmax()], peaks.axes[heights.argmax()]
    base = q.responsibilities(top[:, None])[:, 0].argmax()
    ratios = xp.log((axes**2).sum(1) / diagonal(q.mixture.covariances)[base]) / 2
    ratios = xp.minimum(xp.nan_to_num(ratios), 0)

    falls = settings.NECK_STEP * d**0.5 * np.arange(1, settings.NECK_STEPS + 1, dtype=problem.dtype)
    shares = xp.minimum(falls / abs(ratios.sum()), 1)[:, None]
    factors = xp.exp(shares * ratios[None])
    # A coordinate that narrows must close in on the peak as fast, and any other moves evenly.
    offset = wrap((q.mixture.means[base] - top)[:, None], problem.periods)
    points = wrap(top[:, None] + offset * xp.minimum(factors, 1 - shares).T, problem.periods)
    values, calls = problem.values(points)

    colouring, whitening, log_scale = (part[base] for part in q.factors)
    values = xp.where((shares[:, 0] < 1) & (heights.max() > -np.inf), values, -np.inf)
    log_masses = values + log_scale + d / 2 * math.log(2 * math.pi) - falls
    shapes = factors[:, :, None] * colouring[None], whitening[None] / factors[:, None]
    zeros = xp.zeros_like(values)
    return Peaks(points.T, values, *shapes, log_masses, zeros > 0, zeros, zeros), calls
