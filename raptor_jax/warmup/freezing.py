"""The last tuning, on the target itself and with every move, before the sampler is frozen."""

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, resample, take
from raptor_jax.samplers.frozen import CHUNK
from raptor_jax.samplers.state import State
from raptor_jax.warmup import settings, tuning
from raptor_jax.warmup.fit.exploring import run_chunk
from raptor_jax.warmup.fit.rounds import Round
from raptor_jax.warmup.fit.state import Fit, Particles, to_state
from raptor_jax.warmup.problem import Problem


def freeze(
    problem: Problem, fit: Fit, found: Round, key: Array, num_chains: int
) -> tuple[Fit, State, Array]:
    """Returns the fit with its last particles, the chains' first state, and the stride."""
    xp, count = problem.xp, problem.population
    sample, log_z = found.sample(problem, fit)
    order = xp.argsort(found.assignment.responsibilities.argmax(0), stable=True)
    offset = streams.uniform(key, (1,), problem.dtype)[0]
    chosen = order[resample(sample.weights[order], count, offset)]
    particles = take(Particles(sample.points.T, found.pool.values), chosen)
    moves = fit.moves._replace(shares=tuning.first_moves(problem, settings.OPEN_SHARES).shares)
    fit = fit._replace(particles=particles, moves=moves, log_z=log_z)

    for number, share in enumerate(settings.TRIAL_GAINS):
        state = to_state(problem, fit, streams.fold(key, number), is_flattened=False)
        state, chunk, calls = run_chunk(problem, fit, state)
        moves, weights = fit.moves, fit.components.weights
        if number == 0:
            tally = tuning.tally_moves(chunk.attempts, len(weights), problem.dimension)
            moves = tuning.share_moves(moves, tally, weights)[0]
        gain = tuning.measured_gain(chunk.position, moves.stride)
        wanted = settings.DRAW_GAIN if problem.is_differentiable else settings.BLIND_DRAW_GAIN
        wanted *= min(problem.sizes.effort, 1) * share
        moves = tuning.with_stride(moves, gain, wanted, problem.sizes.draw_work)
        particles = Particles(state.position, state.logdensity)
        fit = fit._replace(particles=particles, moves=moves, cost=fit.cost + calls)

    # The chains go on from where they are; any more start from earlier draws.
    index = np.arange(num_chains)
    chain, draw = index * max(count, num_chains) // num_chains % count, -1 - index // count % CHUNK
    chains = Particles(chunk.position[chain, draw], chunk.logdensity[chain, draw])
    state = to_state(problem, fit._replace(particles=chains), streams.fold(key, number + 1), False)
    return fit, state, fit.moves.stride
