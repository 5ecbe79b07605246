"""NumPyro's NUTS at its defaults, on the unbounded scale.

The kernel is scanned inside one compiled program, so that warm-up and sampling share their
compilation, a second call compiles nothing, and warm-up's gradients can be counted. The chains
run one after another, as by default: vectorised, each would wait for the deepest tree.
"""

from collections.abc import Callable
from typing import Any

import jax
from numpyro.infer import NUTS

from benchmarks.case import Case
from benchmarks.peers.samplers import GRADIENT_COST, Draws
from benchmarks.peers.spaces import Unbounded

NUM_CHAINS, NUM_WARMUP, NUM_DRAWS = 16, 500, 1000


def prepare(case: Case, size: float) -> Callable[[int], Draws]:
    space = Unbounded(case)
    num_warmup, num_draws = round(NUM_WARMUP * size), round(NUM_DRAWS * size)

    def chain(key: jax.Array, start: jax.Array) -> tuple[Any, jax.Array]:
        kernel = NUTS(potential_fn=lambda free: -space.logdensity(free))

        def step(state: Any, _: None) -> tuple[Any, tuple]:
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps)

        state = kernel.init(key, num_warmup, start, (), {})
        _, (free, num_steps) = jax.lax.scan(step, state, length=num_warmup + num_draws)
        return jax.vmap(space.position)(free[num_warmup:]), num_steps.sum()

    @jax.jit
    def chains(seed: int, starts: jax.Array) -> tuple[Any, jax.Array]:
        keys = jax.random.split(jax.random.key(seed), NUM_CHAINS)
        positions, num_steps = jax.lax.map(lambda pair: chain(*pair), (keys, starts))
        return positions, num_steps.sum()

    def run(seed: int) -> Draws:
        positions, num_steps = chains(seed, space.starts(seed, NUM_CHAINS))
        return Draws(positions, GRADIENT_COST * int(num_steps))

    return run
