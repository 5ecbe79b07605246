"""The one loop of the fit: explore, weigh, cool, refit, prune and grow."""

from typing import NamedTuple

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, join, normalize, when, while_loop
from raptor_jax.fit import settings
from raptor_jax.fit.annealing import cool
from raptor_jax.fit.mixture import growth
from raptor_jax.fit.mixture.exploring import Pool, explore
from raptor_jax.fit.mixture.refit import refit
from raptor_jax.fit.mixture.state import Components, Fit, Particles, allocation
from raptor_jax.fit.mixture.weighing import deal, weigh
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.weighted import Weighted, normalized
from raptor_jax.mixture.student import Assignment
from raptor_jax.moves.geometry import usable_freedom


class Round(NamedTuple):
    """A round's points, with their log weights and the assignment of the mixture that made them."""

    pool: Pool
    log_weights: Array
    assignment: Assignment

    def sample(self, problem: Problem, fit: Fit) -> tuple[Weighted, Array]:
        """The weighted points, and log Z."""
        values = fit.tempering.apply(problem.space, self.pool.points, self.pool.values)
        return normalized(self.pool.points, values, self.log_weights)


def gather(problem: Problem, fit: Fit, key: Array, is_tempered: Array) -> tuple[Fit, Round]:
    """Explore, and weigh what was found."""
    fit, pool = explore(problem, fit, key, is_tempered)
    assignment = fit.student(problem).assign(pool.points)
    values = fit.tempering.apply(problem.space, pool.points, pool.values)
    log_weights = weigh(pool, values, fit.components.weights, assignment)
    return fit, Round(pool, log_weights, assignment)


def improve(
    problem: Problem, fit: Fit, found: Round, key: Array, is_tempered: Array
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
    least = max(settings.WORTHWHILE, settings.LEAST_POINTS / len(ratios))
    keep, is_born = growth.select(responsibilities, sample.weights, ratios, savings, room, least)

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
    deep = xp.where(ratios[indices] > settings.DEEP, savings, 0)
    # With every slot taken, filling one deep hole opens another. Only heavier tails cover both.
    is_full = keep.sum() + is_born.sum() >= room
    is_crowded = is_full & (deep.sum() > least) & xp.logical_not(is_tempered)
    heavy = usable_freedom(xp.zeros_like(fit.freedom) + sizes.crowded_freedom, problem.dimension)
    freedom = xp.where(is_crowded, heavy, fit.freedom)
    fit = fit._replace(components=components, freedom=freedom, particles=particles, log_z=log_z)
    return fit, sample.weights @ log_ratios, xp.where(is_born, deep, 0).sum()


class _Progress(NamedTuple):
    fit: Fit
    sample: Weighted
    number: Array
    num_calm: Array
    divergence: Array
    is_done: Array


def no_sample(problem: Problem, fit: Fit) -> Weighted:
    count = 2 * problem.sizes.length * len(fit.particles.values)
    zeros = problem.xp.zeros((problem.dimension, count), problem.dtype)
    return Weighted(zeros, zeros[0], zeros[0])


def run_rounds(
    problem: Problem, fit: Fit, key: Array, is_annealing: Array, is_wanted: Array = True
) -> tuple[Fit, Weighted]:
    """Rounds that raise beta to one, or else rounds until the mixture stops changing.

    Those end with one more that the mixture does not learn from, and its points are returned.
    Under `jax.vmap`, a fit for which they are not wanted does not prolong the loop.
    """
    xp, sizes = problem.xp, problem.sizes
    noise = settings.SETTLED + settings.SETTLED_PER_AXIS * problem.dimension
    least_saving = (
        settings.LEAST_SAVING * max(problem.dimension / settings.SAVING_DIMENSION, 1) ** 2
    )

    def one_round(state: _Progress) -> _Progress:
        fit, _, number, num_calm, before, _ = state
        first, second = streams.fold(key, 2 * number), streams.fold(key, 2 * number + 1)
        is_late = problem.watch.is_late()

        def cooled(both: tuple[Fit, Round]) -> tuple[Fit, Round]:
            fit, ((points, values, _), log_weights, _) = both
            stages_left = np.int32(1) if is_late else sizes.max_stages - number
            stage = fit.tempering, points, values, log_weights, stages_left
            tempering, log_weights = cool(problem.space, *stage)
            return fit._replace(tempering=tempering), both[1]._replace(log_weights=log_weights)

        fit, found = when(is_annealing, cooled, gather(problem, fit, first, is_annealing))
        sample, log_z = found.sample(problem, fit)
        is_last = (number >= sizes.max_rounds) | (num_calm >= sizes.calm_rounds)
        is_last |= is_late & (number > 0)
        is_last &= xp.logical_not(is_annealing)

        def learn(_: tuple) -> tuple[Fit, Array, Array]:
            return improve(problem, fit, found, second, is_annealing)

        fit, divergence, saving = when(~is_last, learn, (fit._replace(log_z=log_z), before, before))
        least = noise + settings.SETTLED_SHARE * divergence
        is_calm = (saving < least_saving) & (before - divergence < least)
        # Without any mass there is nothing to fit, and the rest of a batch must not wait for it.
        is_done = is_last | (is_annealing & ~(fit.tempering.beta < 1)) | ~xp.isfinite(log_z)
        return _Progress(
            fit, sample, number + 1, xp.where(is_calm, num_calm + 1, 0), divergence, is_done
        )

    zero = xp.zeros((), np.int32)
    start = _Progress(
        fit,
        no_sample(problem, fit),
        zero,
        zero,
        xp.full_like(fit.log_z, np.inf),
        xp.logical_not(is_wanted),
    )
    return while_loop(lambda state: ~state.is_done, one_round, start)[:2]
