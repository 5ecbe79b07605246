"""The one loop of the fit: explore, weigh, refit, prune and grow."""

from typing import NamedTuple

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, join, normalize, while_loop
from raptor_jax.mixture.student import Assignment
from raptor_jax.warmup import settings
from raptor_jax.warmup.fit import growth
from raptor_jax.warmup.fit.exploring import Pool, explore
from raptor_jax.warmup.fit.refit import refit
from raptor_jax.warmup.fit.state import Components, Fit, Particles, allocation
from raptor_jax.warmup.fit.weighing import Weighted, deal, normalized, weigh
from raptor_jax.warmup.problem import Problem


class Round(NamedTuple):
    """A round's points, with their log weights and the assignment of the mixture that made them."""

    pool: Pool
    log_weights: Array
    assignment: Assignment

    def sample(self, problem: Problem, fit: Fit) -> tuple[Weighted, Array]:
        """The weighted points, and log Z."""
        values = fit.tempering.apply(problem.space, self.pool.points, self.pool.values)
        return normalized(self.pool.points, values, self.log_weights)


def gather(problem: Problem, fit: Fit, key: Array, is_tempered: bool) -> tuple[Fit, Round]:
    """Explore, and weigh what was found."""
    fit, pool = explore(problem, fit, key, is_tempered)
    assignment = fit.student(problem).assign(pool.points)
    values = fit.tempering.apply(problem.space, pool.points, pool.values)
    log_weights = weigh(pool, values, fit.components.weights, assignment, fit.log_z)
    return fit, Round(pool, log_weights, assignment)


def improve(
    problem: Problem, fit: Fit, found: Round, key: Array, is_tempered: bool
) -> tuple[Fit, Array, Array]:
    """Refit, prune and grow, and deal out new particles.

    Also returns KL(p, q) for the old q, and the cost of the deep holes that got a component.
    """
    xp, sizes = problem.xp, problem.sizes
    sample, log_z = found.sample(problem, fit)
    q, (_, responsibilities, log_q) = refit(
        fit.student(problem), found.assignment, sample, problem.chain_dtype
    )
    components = Components(*q.mixture, fit.components.steps)
    ratios = growth.ratios_at(sample.values, log_q)
    children, indices, savings = growth.offspring(
        components, responsibilities, sample.points, sample.weights, ratios, sizes.shrinkage
    )
    room = sizes.slots(len(savings))
    keep, is_born = growth.select(responsibilities, sample.weights, ratios, savings, room)

    # A dropped component's mass passes to those that shared its points.
    remaining = xp.where(keep[:, None], responsibilities, 0)
    shares = remaining * (sample.weights / xp.maximum(remaining.sum(0), 1 / settings.DEEPEST))[None]
    family = join(components._replace(weights=shares.sum(1)), children)
    weights = normalize(xp.where(join(keep, is_born), family.weights, 0))
    components = family._replace(weights=weights).kept(weights > 0, room)

    points = Particles(sample.points.T, found.pool.values)
    count = sizes.chunks(len(components.weights), is_tempered) * problem.population
    offset = streams.uniform(key, (1,), problem.dtype)[0]
    seeds = Particles(points.positions[indices], points.values[indices])
    particles = deal(points, shares, seeds, allocation(weights), count, offset)

    log_ratios = xp.where(sample.weights > 0, sample.values - found.assignment.log_q, 0)
    saving = xp.where(is_born & (ratios[indices] > settings.DEEP), savings, 0).sum()
    fit = fit._replace(components=components, particles=particles, log_z=log_z)
    return fit, sample.weights @ log_ratios, saving


def settle(problem: Problem, fit: Fit, key: Array) -> Fit:
    """Rounds at the full density, until the mixture stops changing or the budget ends."""
    xp, noise = problem.xp, settings.SETTLED + settings.SETTLED_PER_AXIS * problem.dimension
    crowding = max(problem.dimension / settings.SAVING_DIMENSION, 1)
    least_saving = settings.LEAST_SAVING * crowding**2

    def one_round(carry: tuple) -> tuple:
        fit, number, num_calm, before = carry
        first, second = streams.fold(key, 2 * number), streams.fold(key, 2 * number + 1)
        fit, divergence, saving = improve(
            problem, *gather(problem, fit, first, False), second, False
        )
        least = noise + settings.SETTLED_SHARE * divergence
        is_calm = (saving < least_saving) & (before - divergence < least)
        return fit, number + 1, xp.where(is_calm, num_calm + 1, 0), divergence

    def is_changing(carry: tuple) -> Array:
        return (carry[1] < problem.sizes.max_rounds) & (carry[2] < problem.sizes.calm_rounds)

    zero = xp.zeros((), np.int32)
    return while_loop(is_changing, one_round, (fit, zero, zero, xp.full_like(fit.log_z, np.inf)))[0]
