"""Components for the peaks that the mixture lacks."""

import numpy as np

from raptor_jax.base.backend import join, logsumexp, normalize, pack, ranks, softmax
from raptor_jax.mixture.em import regularize
from raptor_jax.warmup import settings
from raptor_jax.warmup.fit.state import Components, Fit, Particles, allocation, first_steps
from raptor_jax.warmup.fit.weighing import deal
from raptor_jax.warmup.problem import Problem
from raptor_jax.warmup.search.curvature import Peaks
from raptor_jax.warmup.search.peaks import is_lacking


def add_peaks(problem: Problem, fit: Fit, peaks: Peaks) -> Fit:
    """Each peak that is lacking gets its Gaussian. The next round mends any mass counted twice."""
    xp, sizes, old = problem.xp, problem.sizes, fit.components
    log_masses = xp.where(is_lacking(peaks, fit.log_z), peaks.log_masses, -np.inf)
    log_masses = join(fit.log_z + xp.log(old.weights), log_masses)
    covariances = regularize(peaks.axes @ peaks.axes.mT, problem.chain_dtype)
    steps, weights = first_steps(problem, len(covariances)), softmax(log_masses)
    family = join(old, Components(peaks.values, peaks.points, covariances, steps))

    # Up to half of the old components give way, lightest first, before more slots are compiled.
    is_heavy = weights > settings.WORTHWHILE / settings.DEEPEST * weights.max()
    is_wanted = is_heavy & join(ranks(old.weights) <= len(old.weights) // 2, peaks.values > -np.inf)
    slots = sizes.slots(max(len(pack(weights, is_wanted, len(weights))), len(old.weights)))
    keep = is_heavy & (ranks(weights + is_wanted) < slots)
    components = family._replace(weights=weights).kept(keep, slots)

    q = fit.student(problem).weighted(allocation(old.weights))
    shares = q.assign(fit.particles.positions.T).responsibilities
    count = sizes.chunks(len(components.weights), False) * problem.population
    portions, tops = allocation(normalize(xp.where(keep, weights, 0))), Particles(*peaks[:2])
    particles = deal(fit.particles, shares, tops, portions, count, 0.5)
    return fit._replace(components=components, particles=particles, log_z=logsumexp(log_masses))
