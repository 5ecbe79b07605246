"""A round's points: chains that move locally, and independent draws from the mixture.

Chains learn the shape of a component in any dimension, but reach little beyond it. Independent
draws reach into every tail, but in many dimensions seldom land on the mass. So both are pooled.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, finite_or_lowest, join, resample, when
from raptor_jax.fit import settings, tuning
from raptor_jax.fit.mixture.state import Fit, allocation, to_state
from raptor_jax.fit.problem import Problem
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.samplers.frozen import Chunk
from raptor_jax.samplers.state import State


class Pool(NamedTuple):
    """The chains' draws, then as many from the mixture. Odd and even points are independent."""

    points: Float[Array, "d n"]
    values: Float[Array, " n"]
    """log p, untempered."""
    num_proposals: Array
    """The draws from the mixture that count: see `streams.try_gamma`."""


def run_chains(
    problem: Problem, fit: Fit, state: State, points: Array = None
) -> tuple[Chunk, Array, Array]:
    """Advance the chains and evaluate any `points`; also returns the calls made."""
    chunk, values = problem.advance(state, fit.moves.stride, fit.tempering, points)
    extra = chunk.tally.extra_calls.sum()
    calls = chunk.logdensity.size * fit.moves.stride.astype(extra.dtype) + extra
    return chunk, values, calls if points is None else calls + problem.calls_for(points)


def propose(
    problem: Problem, q: StudentMixture, key: Array, count: int
) -> tuple[Float[Array, "d count"], Bool[Array, " count"], Bool[Array, " count"]]:
    """Draws from q, which of them count, and at which of those p is not cut off."""
    offset = streams.uniform(streams.fold(key, 0), (1,), problem.dtype)[0]
    labels = resample(q.mixture.weights, count, offset)
    points, is_drawn, is_inside = q.draw(streams.fold(key, 1), labels)
    return points, is_drawn, is_drawn & is_inside


def explore(problem: Problem, fit: Fit, key: Array, is_tempered: Array) -> tuple[Fit, Pool]:
    """Run a chain from each particle, draw from the mixture, and tune the moves."""
    xp, d, components = problem.xp, problem.dimension, fit.components
    shares, count = allocation(components.weights), problem.sizes.length * len(fit.particles.values)
    q = fit.student(problem).weighted(shares)
    points, is_drawn, is_inside = propose(problem, q, streams.fold(key, 0), count)
    state = to_state(problem, fit, key, is_flattened=True)
    chunk, values, cost = run_chains(problem, fit, state, points)
    draws, heights = chunk.position.swapaxes(0, 1).reshape(-1, d).T, chunk.logdensity.T.reshape(-1)

    def untempered(_: tuple) -> tuple[Array, Array]:
        heights, calls = problem.values(draws)
        return heights, cost + calls

    heights, cost = when(is_tempered, untempered, (heights, cost))
    values = xp.where(is_inside, finite_or_lowest(values), -np.inf)
    pool = Pool(xp.concatenate([draws, points], 1), join(heights, values), is_drawn.sum())

    tally = tuning.tally_moves(chunk.attempts, len(shares), d)
    steps = tuning.tune_steps(components.steps, tally)
    moves = fit.moves._replace(num_leapfrogs=tuning.count_leapfrogs(steps, shares))
    moves, gain = tuning.share_moves(moves, tally, xp.ones_like(shares))
    moves = tuning.with_stride(moves, gain, settings.ROUND_GAIN, problem.sizes.round_work)
    components = components._replace(steps=steps)
    return fit._replace(components=components, moves=moves, cost=fit.cost + cost), pool
