"""emcee with differential-evolution moves, on the density compiled for a batch.

One move in ten takes the whole difference between two walkers, which carries a third between
modes. Walkers start uniformly over the box, and the first quarter of the run is discarded.
"""

from collections.abc import Callable

import emcee
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.case import Case
from benchmarks.peers.samplers import Draws
from benchmarks.peers.spaces import log_box

NUM_WALKERS, NUM_STEPS = 128, 8000


def prepare(case: Case, size: float) -> Callable[[int], Draws]:
    num_steps, dimension, box = round(NUM_STEPS * size), len(case.bounds[0]), log_box(case)
    batched = jax.jit(jax.vmap(lambda x: jnp.where(box(x) == 0, case.logdensity_fn(x), -jnp.inf)))

    def run(seed: int) -> Draws:
        moves = [(emcee.moves.DEMove(), 0.9), (emcee.moves.DEMove(gamma0=1.0), 0.1)]
        sampler = emcee.EnsembleSampler(
            NUM_WALKERS, dimension, lambda x: np.asarray(batched(x)), moves=moves, vectorize=True
        )
        starts = np.random.default_rng(seed).uniform(*case.bounds, (NUM_WALKERS, dimension))
        state = emcee.State(starts, random_state=np.random.RandomState(seed).get_state())
        sampler.run_mcmc(state, num_steps)
        chains = sampler.get_chain(discard=num_steps // 4).swapaxes(0, 1)
        return Draws(chains, NUM_WALKERS * (num_steps + 1))

    return run
