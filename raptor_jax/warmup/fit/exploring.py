"""A round's points: chains that move locally, and independent draws from the mixture.

Chains learn the shape of a component in any dimension, but reach little beyond it. Independent
draws reach into every tail, but in many dimensions seldom land on the mass. So both are pooled.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, join, resample, scan
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.moves.accept import GRADIENT
from raptor_jax.samplers.frozen import CHUNK, Chunk
from raptor_jax.samplers.state import State
from raptor_jax.warmup import settings, tuning
from raptor_jax.warmup.fit.state import Fit, allocation, to_state
from raptor_jax.warmup.problem import Problem


class Pool(NamedTuple):
    """The chains' draws, then as many from the mixture. Odd and even points are independent."""

    points: Float[Array, "d n"]
    values: Float[Array, " n"]
    """log p, untempered."""
    num_proposals: Array
    """The draws from the mixture that count: see `streams.try_gamma`."""


def run_chunk(problem: Problem, fit: Fit, state: State) -> tuple[State, Chunk, Array]:
    """Advance one population of chains; also returns the calls made."""
    state, chunk = problem.advance(state, fit.moves.stride, fit.tempering)
    extra = (fit.moves.costs[GRADIENT] - 1) * chunk.tally.num_gradient_moves.sum()
    return state, chunk, CHUNK * problem.population * fit.moves.stride.astype(extra.dtype) + extra


def propose(
    problem: Problem, q: StudentMixture, key: Array, count: int
) -> tuple[Float[Array, "d count"], Array, Bool[Array, " count"], int]:
    """Draws from q, log p at each, which of them count, and the calls made."""
    offset = streams.uniform(streams.fold(key, 0), (1,), problem.dtype)[0]
    labels = resample(q.mixture.weights, count, offset)
    points, is_drawn, is_inside = q.draw(streams.fold(key, 1), labels)
    values, cost = problem.values(points)
    return points, problem.xp.where(is_drawn & is_inside, values, -np.inf), is_drawn, cost


def explore(problem: Problem, fit: Fit, key: Array, is_tempered: bool) -> tuple[Fit, Pool]:
    """Run a chain from each particle, draw from the mixture, and tune the moves."""
    xp, d, components = problem.xp, problem.dimension, fit.components
    state = to_state(problem, fit, key, is_flattened=True)
    positions = state.position.reshape(-1, problem.population, d)
    values = state.logdensity.reshape(-1, problem.population)

    def run_next(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple]:
        index, iteration = carry
        start = state._moved(iteration, positions[index], values[index])
        end, chunk, calls = run_chunk(problem, fit, start)
        return (index + 1, end.iteration), (chunk.position, chunk.logdensity, chunk.attempts, calls)

    first = xp.asarray(0), xp.zeros(2, np.uint32)
    _, (draws, heights, attempts, calls) = scan(run_next, first, len(positions))
    draws, heights = jax.tree.map(lambda x: x.swapaxes(1, 2), (draws, heights))
    draws, heights, cost = draws.reshape(-1, d).T, heights.reshape(-1), calls.sum()
    if is_tempered:
        heights, calls = problem.values(draws)
        cost += calls

    shares = allocation(components.weights)
    q = fit.student(problem).weighted(shares)
    points, values, is_drawn, calls = propose(problem, q, streams.fold(key, 0), len(heights))
    pool = Pool(xp.concatenate([draws, points], 1), join(heights, values), is_drawn.sum())

    tally = tuning.tally_moves(attempts, len(shares), d)
    steps = tuning.tune_steps(components.steps, tally)
    moves = fit.moves._replace(num_leapfrogs=tuning.count_leapfrogs(steps, shares))
    moves, gain = tuning.share_moves(moves, tally, xp.ones_like(shares))
    moves = tuning.with_stride(moves, gain, settings.ROUND_GAIN, problem.sizes.round_work)
    components = components._replace(steps=steps)
    return fit._replace(components=components, moves=moves, cost=fit.cost + cost + calls), pool
