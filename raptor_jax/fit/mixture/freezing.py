"""The last tuning, on the target itself and with every move, before the sampler is frozen."""

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, choose, label_order, repeat, resample, take
from raptor_jax.fit import settings, tuning
from raptor_jax.fit.mixture.exploring import run_chains
from raptor_jax.fit.mixture.state import Fit, Particles, to_state
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.weighted import Weighted
from raptor_jax.samplers.state import State


def freeze(
    problem: Problem, fit: Fit, sample: Weighted, key: Array, num_chains: int
) -> tuple[Fit, State, Array]:
    """Returns the fit with its last particles, the chains' first state, and the stride."""
    xp, count, length = problem.xp, problem.population, problem.sizes.length
    owners = fit.student(problem).responsibilities(sample.points).argmax(0)
    order, offset = label_order(owners), streams.uniform(key, (1,), problem.dtype)[0]
    chosen = order[resample(sample.weights[order], count, offset)]
    particles = take(Particles(sample.points.T, sample.values + fit.log_z), chosen)
    moves = fit.moves._replace(shares=tuning.first_moves(problem, settings.OPEN_SHARES).shares)
    wanted = xp.asarray(problem.draw_gains, problem.dtype)
    # The chains go on from where the trials end; any more start from earlier draws.
    index = np.arange(num_chains)
    chain, draw = index * max(count, num_chains) // num_chains % count, -1 - index // count % length

    def trial(number: Array, carry: tuple[Fit, Particles]) -> tuple[Fit, Particles]:
        fit, weights = carry[0], carry[0].components.weights
        state = to_state(problem, fit, streams.fold(key, number), is_flattened=False)
        chunk, _, calls = run_chains(problem, fit, state)
        tally = tuning.tally_moves(chunk.attempts, len(weights), problem.dimension)
        moves = choose(number == 0, tuning.share_moves(fit.moves, tally, weights)[0], fit.moves)
        gain = tuning.measured_gain(chunk.position, moves.stride)
        moves = tuning.with_stride(moves, gain, wanted[number], problem.sizes.draw_work)
        # A fit without any mass must not slow the rest of a batch.
        moves = moves._replace(stride=xp.where(xp.isfinite(fit.log_z), moves.stride, 1))
        draws = Particles(chunk.position, chunk.logdensity)
        fit = fit._replace(particles=take(draws, np.s_[:, -1]), moves=moves, cost=fit.cost + calls)
        return fit, take(draws, (chain, draw))

    start = fit._replace(particles=particles, moves=moves), take(particles, chain)
    fit, chains = repeat(len(wanted), trial, start)
    state = to_state(problem, fit._replace(particles=chains), streams.fold(key, len(wanted)), False)
    return fit, state, fit.moves.stride
