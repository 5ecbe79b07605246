"""Where components come from: the reference at first, and then the peaks that are lacking."""

import math

import numpy as np

from raptor_jax.base.backend import (
    Array,
    count_labels,
    diagonal_matrices,
    join,
    logsumexp,
    normalize,
    pack,
    ranks,
    resample,
    softmax,
    take,
)
from raptor_jax.fit import settings
from raptor_jax.fit.annealing import Tempering
from raptor_jax.fit.mixture.state import Components, Fit, Particles, allocation, first_steps
from raptor_jax.fit.mixture.weighing import deal
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.curvature import Peaks
from raptor_jax.fit.search.necks import neck_of, spikes
from raptor_jax.fit.search.peaks import Known, compared, is_lacking, left_out
from raptor_jax.fit.search.starts import Probe, open_radii, units
from raptor_jax.fit.tuning import first_moves
from raptor_jax.method.persistence import LEAST_MODE
from raptor_jax.mixture.em import regularize
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.moves.geometry import usable_freedom


def first_guess(problem: Problem) -> tuple[Tempering, Mixture]:
    """The start of annealing's path, and one component in the shape of its reference."""
    xp, dtype, hints = problem.xp, problem.dtype, problem.hints
    radii = open_radii(problem, np.full((1, 1), settings.REFERENCE_RADIUS, dtype))[:, 0]
    is_finite, zero = problem.space.is_finite, xp.zeros((), dtype)
    radii = xp.where(hints.is_prior, hints.spread, xp.where(is_finite, units(problem), radii))
    centre = xp.where(is_finite & ~hints.is_prior, 0, hints.centre)
    scales = xp.where(is_finite, math.pi / math.sqrt(3) * radii, radii)
    mixture = Mixture(zero[None] + 1, centre[None], diagonal_matrices(scales[None] ** 2))
    return Tempering(zero, centre, radii), mixture


def first_fit(problem: Problem, found: Probe) -> Fit:
    """The first guess, and particles wherever the density is finite."""
    xp, d, dtype = problem.xp, problem.dimension, problem.dtype
    (tempering, guess), slots = first_guess(problem), problem.sizes.slots(1)
    weights = xp.asarray(np.arange(slots) == 0, dtype)
    weights = pack(weights, weights > 0, slots)
    size, zero = len(weights), tempering.beta
    count = problem.sizes.chunks(size, True) * problem.population
    chosen = resample(xp.isfinite(found.values).astype(dtype), count)
    return Fit(
        Components(weights, *take(guess[1:], np.zeros(size, int)), first_steps(problem, size)),
        usable_freedom(zero + problem.sizes.freedom, d),
        first_moves(problem, settings.LOCAL_SHARES),
        take(Particles(found.points.T, found.values), chosen),
        tempering,
        zero,
        found.cost,
    )


def has_lost_peaks(problem: Problem, fit: Fit, peaks: Peaks) -> Array:
    """Whether the mixture misses a peak that matters, although it has a slot free."""
    weights, known = fit.components.weights, Known(fit.student(problem), fit.log_z)
    has_room = (weights > 0).sum() < problem.sizes.slots(len(weights))
    return has_room & (left_out(problem, peaks, known) > settings.LEAST_LOSS)


def with_neck(problem: Problem, fit: Fit, peaks: Peaks) -> tuple[Fit, Peaks]:
    """The peaks, and the steps along any funnel's neck. The fit pays for those."""
    if spikes(peaks, fit.log_z).max(initial=-np.inf) == -np.inf:
        return fit, peaks
    steps, calls = neck_of(problem, fit.student(problem), fit.log_z, peaks)
    return fit._replace(cost=fit.cost + calls), join(peaks, steps)


def add_peaks(problem: Problem, fit: Fit, peaks: Peaks) -> Fit:
    """Each peak that is lacking gets its Gaussian. The next round mends any mass counted twice."""
    xp, sizes, old = problem.xp, problem.sizes, fit.components
    is_new = is_lacking(compared(peaks, Known(fit.student(problem), fit.log_z)), fit.log_z)
    log_masses = join(fit.log_z + xp.log(old.weights), xp.where(is_new, peaks.log_masses, -np.inf))
    covariances = regularize(peaks.axes @ peaks.axes.mT, problem.chain_dtype)
    steps, weights = first_steps(problem, len(covariances)), softmax(log_masses)
    family = join(old, Components(peaks.values, peaks.points, covariances, steps))

    # Up to half of the old components give way before more slots are compiled.
    size, is_heavy = len(old.weights), weights > settings.LEAST_WEIGHT * weights.max()
    num_new = len(pack(is_new, is_heavy[size:], len(is_new)))
    slots = sizes.slots(max(num_new + size // 2, size))
    # Each isolated peak keeps one component, old or new, before any peak keeps two.
    q = fit.student(problem).weighted(allocation(old.weights))
    masses = xp.where(peaks.is_isolated, softmax(peaks.log_masses), 0)
    owners = q.responsibilities(peaks.points.T).argmax(0)
    held = join(count_labels(owners, size, masses * ~is_new), masses)
    claims = xp.where(held > LEAST_MODE, 1 + held, weights)
    keep = is_heavy & (ranks(claims * is_heavy) < slots)
    components = family._replace(weights=weights).kept(keep, slots)

    shares = q.responsibilities(fit.particles.positions.T)
    count = sizes.chunks(len(components.weights), False) * problem.population
    portions, tops = allocation(normalize(xp.where(keep, weights, 0))), Particles(*peaks[:2])
    particles = deal(fit.particles, shares, tops, portions, count, 0.5)
    return fit._replace(components=components, particles=particles, log_z=logsumexp(log_masses))
