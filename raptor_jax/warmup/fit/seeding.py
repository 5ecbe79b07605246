"""Components for the peaks that the mixture lacks."""

import numpy as np

from raptor_jax.base.backend import (
    Array,
    divide,
    join,
    logsumexp,
    normalize,
    pack,
    ranks,
    repeat,
    softmax,
)
from raptor_jax.mixture.em import regularize
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.warmup import settings
from raptor_jax.warmup.fit.state import Components, Fit, Particles, allocation, first_steps
from raptor_jax.warmup.fit.weighing import deal
from raptor_jax.warmup.problem import Problem
from raptor_jax.warmup.search.curvature import Peaks
from raptor_jax.warmup.search.peaks import is_lacking


def add_peaks(problem: Problem, fit: Fit, peaks: Peaks) -> Fit:
    """Each peak that is lacking gets its Gaussian, and the mass of any particles it explains."""
    xp, sizes, old = problem.xp, problem.sizes, fit.components
    size, positions = len(old.weights), fit.particles.positions.T
    log_masses = xp.where(is_lacking(peaks, fit.log_z), peaks.log_masses, -np.inf)
    log_masses = join(fit.log_z + xp.log(old.weights), log_masses)
    covariances = regularize(peaks.axes @ peaks.axes.mT, problem.chain_dtype)
    new = Components(
        peaks.values, peaks.points, covariances, first_steps(problem, len(covariances))
    )
    family = join(old, new)._replace(weights=softmax(log_masses))

    shares = (
        fit.student(problem).weighted(allocation(old.weights)).assign(positions).responsibilities
    )
    both = StudentMixture.of(family.mixture, fit.freedom, problem.periods).assign(positions)
    had, claims = family.weights[:size], both.responsibilities[size:].sum(0)

    def concede(_: Array, kept: Array) -> Array:
        own = kept @ both.responsibilities[:size]
        return divide(shares @ divide(own, own + claims), shares.sum(1))

    kept = repeat(settings.CONCESSIONS, concede, xp.ones_like(had))
    weights = join(had * xp.maximum(kept, 1 / settings.DEEPEST), family.weights[size:])
    is_heavy = weights > settings.WORTHWHILE / settings.DEEPEST * weights.max()
    # A component that has given up most of its mass is not worth a further slot.
    is_wanted = is_heavy & join(kept > 0.5, xp.ones(len(covariances), bool))
    slots = sizes.slots(len(pack(weights, is_wanted, len(weights))))
    keep = is_heavy & (ranks(weights + is_wanted) < slots)
    components = family._replace(weights=weights).kept(keep, slots)

    count = sizes.chunks(len(components.weights), False) * problem.population
    portions, tops = allocation(normalize(xp.where(keep, weights, 0))), Particles(*peaks[:2])
    particles = deal(fit.particles, shares, tops, portions, count, 0.5)
    log_z = logsumexp(log_masses) + xp.log(weights.sum())
    return fit._replace(components=components, particles=particles, log_z=log_z)
