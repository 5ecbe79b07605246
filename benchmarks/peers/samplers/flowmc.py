"""flowMC's bundle of Langevin moves and a spline flow, on the logit scale.

The flow and the tuning are the bundle's defaults; it has none for the lengths. Checkpoints are off,
since they would switch on a compilation cache.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from flowMC.resource_strategy_bundle.RQSpline_MALA import RQSpline_MALA_Bundle
from flowMC.Sampler import Sampler

from benchmarks.case import Case
from benchmarks.peers.samplers import GRADIENT_COST, Draws
from benchmarks.peers.spaces import Unbounded

NUM_CHAINS, NUM_LOOPS, NUM_EPOCHS = 64, 10, 5
NUM_LOCAL_STEPS, NUM_GLOBAL_STEPS = 100, 10


def prepare(case: Case, size: float) -> Callable[[int], Draws]:
    space, num_loops = Unbounded(case), max(1, round(NUM_LOOPS * size))
    constrain = jax.jit(jax.vmap(jax.vmap(space.position)))

    def logpdf(free: jax.Array, data: dict) -> jax.Array:
        return space.logdensity(free)

    def run(seed: int) -> Draws:
        flow_key, key = jax.random.split(jax.random.key(seed))
        bundle = RQSpline_MALA_Bundle(
            rng_key=flow_key,
            n_chains=NUM_CHAINS,
            n_dims=space.dimension,
            logpdf=logpdf,
            n_local_steps=NUM_LOCAL_STEPS,
            n_global_steps=NUM_GLOBAL_STEPS,
            n_training_loops=num_loops,
            n_production_loops=num_loops,
            n_epochs=NUM_EPOCHS,
        )
        sampler = Sampler(
            n_dim=space.dimension,
            n_chains=NUM_CHAINS,
            rng_key=key,
            resource_strategy_bundles=bundle,
            checkpoint_interval=0,
        )
        sampler.sample(jnp.asarray(space.starts(seed, NUM_CHAINS)), {})
        # Its Langevin step takes the gradient at both ends.
        calls = 2 * GRADIENT_COST * NUM_LOCAL_STEPS + NUM_GLOBAL_STEPS
        positions = constrain(sampler.resources["positions_production"].data)
        return Draws(positions, 2 * num_loops * NUM_CHAINS * calls)

    return run
