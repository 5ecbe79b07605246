"""BlackJAX's adaptive tempered SMC, from the uniform distribution on the box.

Each stage halves the effective size, resamples systematically and takes 50 steps of a random walk
on the logit scale. BlackJAX's own rules tune the walk between stages: its shape from the particles'
covariance, and its scale from the acceptance rates. Hamiltonian moves were no more efficient on
these targets. A last stage at the full density leaves the weights equal.
"""

from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import adaptive_tempered, resampling
from blackjax.smc.tuning.from_kernel_info import update_scale_from_acceptance_rate
from blackjax.smc.tuning.from_particles import particles_covariance_matrix

from benchmarks.case import Case
from benchmarks.peers.samplers import Draws
from benchmarks.peers.spaces import Unbounded

NUM_PARTICLES, NUM_MOVES = 4000, 50
TARGET_SHARE, TARGET_ACCEPTANCE, FIRST_SCALE = 0.5, 0.3, 0.5


def _move(
    key: jax.Array, state: Any, logdensity_fn: Callable, scale: jax.Array, root: jax.Array
) -> tuple[Any, Any]:
    def step(key: jax.Array, position: jax.Array) -> jax.Array:
        return scale * (root @ jax.random.normal(key, position.shape))

    return blackjax.additive_step_random_walk.build_kernel()(key, state, logdensity_fn, step)


def prepare(case: Case, size: float) -> Callable[[int], Draws]:
    space, count = Unbounded(case), round(NUM_PARTICLES * size)
    kernel = adaptive_tempered.build_kernel(
        space.log_jacobian,
        space.loglikelihood,
        _move,
        blackjax.additive_step_random_walk.init,
        resampling.systematic,
        TARGET_SHARE,
    )

    def stage(carry: tuple) -> tuple:
        key, state, scales, _, num_stages = carry
        root = jnp.linalg.cholesky(particles_covariance_matrix(state.particles))
        tuned = {"scale": scales, "root": root[None]}
        moved, info = kernel(jax.random.fold_in(key, num_stages), state, NUM_MOVES, tuned)
        rates = info.update_info.acceptance_rate.mean(axis=1)
        scales = update_scale_from_acceptance_rate(scales, rates, TARGET_ACCEPTANCE)
        return key, moved, scales, state.tempering_param < 1, num_stages + 1

    @jax.jit
    def temper(seed: int, starts: jax.Array) -> tuple[Any, ...]:
        state, scales = adaptive_tempered.init(starts), jnp.full(count, FIRST_SCALE)
        carry = jax.random.key(seed), state, scales, True, 0
        _, state, _, _, num_stages = jax.lax.while_loop(lambda carry: carry[3], stage, carry)
        return jax.vmap(space.position)(state.particles)[None], state.weights, num_stages

    def run(seed: int) -> Draws:
        positions, weights, num_stages = temper(seed, space.starts(seed, count))
        # A stage also calls the density to choose a temperature, to start the walk and to weigh.
        return Draws(positions, int(num_stages) * count * (NUM_MOVES + 3), np.asarray(weights))

    return run
