"""Annealing: the fit's own rounds, along a path from the reference to the target.

This is sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006) with a mixture that follows the
particles. It finds mass that lies near no peak, such as arcs, shells and plateaus. It drains modes
that are narrow, which the climbs find instead.
"""

import math

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import (
    Array,
    diagonal_matrices,
    logsumexp,
    namespace,
    pack,
    repeat,
    resample,
    take,
    while_loop,
)
from raptor_jax.moves.geometry import usable_freedom
from raptor_jax.warmup import settings
from raptor_jax.warmup.fit.rounds import gather, improve
from raptor_jax.warmup.fit.state import Components, Fit, Particles, first_steps
from raptor_jax.warmup.problem import Problem
from raptor_jax.warmup.search.starts import Probe, open_radii, units
from raptor_jax.warmup.tempering import Tempering
from raptor_jax.warmup.tuning import first_moves


def first_fit(problem: Problem, found: Probe) -> Fit:
    """One component in the shape of the reference, and particles wherever the density is finite."""
    xp, d, dtype, hints = problem.xp, problem.dimension, problem.dtype, problem.hints
    radii = open_radii(problem, np.full((1, 1), settings.REFERENCE_RADIUS, dtype))[:, 0]
    is_finite, zero = problem.space.is_finite, xp.zeros((), dtype)
    scales = xp.where(is_finite, math.pi / math.sqrt(3) * units(problem), radii)
    slots = problem.sizes.slots(1)
    weights = xp.asarray(np.arange(slots) == 0, dtype)
    weights = pack(weights, weights > 0, slots)
    size = len(weights)
    means = xp.tile(xp.where(is_finite, 0, hints.centre), (size, 1))
    covariances = diagonal_matrices(xp.tile(scales**2, (size, 1)))
    count = problem.sizes.chunks(size, True) * problem.population
    chosen = resample(xp.isfinite(found.values).astype(dtype), count)
    return Fit(
        Components(weights, means, covariances, first_steps(problem, size)),
        usable_freedom(zero + problem.sizes.freedom, d),
        first_moves(problem, settings.LOCAL_SHARES),
        take(Particles(found.points.T, found.values), chosen),
        Tempering(zero, hints.centre, radii),
        zero,
        found.cost,
    )


def next_beta(beta: Array, log_weights: Array, gaps: Array, stages_left: Array) -> Array:
    """The beta at which reweighting by `gaps`, log p - log r, keeps `settings.KEPT_SIZE`.

    The size is the conditional effective size of Zhou, Johansen and Aston (2016). Beta also rises
    fast enough to reach one in the stages that are left.
    """
    xp = namespace(log_weights, gaps)
    total = logsumexp(log_weights)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        once, twice = (logsumexp(log_weights + n * xp.exp(middle) * gaps) for n in (1, 2))
        is_gentle = 2 * once - twice - total > math.log(settings.KEPT_SIZE)
        return xp.where(is_gentle, middle, ends[0]), xp.where(is_gentle, ends[1], middle)

    lowest = xp.full_like(total, math.log(np.finfo(np.float32).tiny))
    step = xp.exp(repeat(10, halve, (lowest, xp.ones_like(total)))[0])
    paced = beta ** (1 - 1 / stages_left.astype(total.dtype))
    return xp.minimum(xp.maximum(beta + step, paced), 1)


def anneal(problem: Problem, fit: Fit, key: Array) -> Fit:
    """Raise beta to one, with a round of the fit at each stage."""
    xp = problem.xp

    def stage(carry: tuple[Fit, Array]) -> tuple[Fit, Array]:
        fit, number = carry
        fit, found = gather(problem, fit, streams.fold(key, 2 * number), True)
        old, (points, values, _) = fit.tempering, found.pool
        gaps = values - old.reference(problem.space, points)
        is_inside = found.log_weights > -np.inf
        top = xp.where(is_inside, gaps, -np.inf).max()
        gaps = xp.where(is_inside, gaps - top, 0)
        beta = next_beta(old.beta, found.log_weights, gaps, problem.sizes.max_stages - number)
        found = found._replace(log_weights=found.log_weights + (beta - old.beta) * (gaps + top))
        fit = fit._replace(tempering=old._replace(beta=beta))
        return improve(problem, fit, found, streams.fold(key, 2 * number + 1), True)[0], number + 1

    start = fit, xp.zeros((), np.int32)
    return while_loop(lambda carry: carry[0].tempering.beta < 1, stage, start)[0]
