"""Time per step of `rj.run`, adapting and keeping every draw, beside BlackJAX's fixed walk."""

import argparse
import functools
import math
import time
from collections.abc import Callable

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import raptor_jax as rj

SIZES = [(5, 10, 16_384), (5, 1024, 1024), (20, 256, 1024), (50, 256, 512)]  # d, chains, steps
REPEATS = 9


def logdensity_fn(x: jax.Array) -> jax.Array:
    """The paper's mixture with d = 0 and S = 4."""
    square = jnp.sum(x**2)
    return jnp.logaddexp(-square / 2, -square / 8 - len(x) * math.log(2))


def ours(positions: jax.Array, num_steps: int) -> Callable[[], object]:
    identity = np.eye(positions.shape[1])
    mixture = rj.Mixture([0.5, 0.5], 0 * identity[:2], np.stack([identity / 2, 2 * identity]))
    sampler = rj.raptor(logdensity_fn)
    state = sampler.init(jax.random.key(0), positions, mixture)
    return functools.partial(rj.run, sampler, state, num_steps)


def theirs(positions: jax.Array, num_steps: int) -> Callable[[], object]:
    num_chains, dimension = positions.shape
    sigma = jnp.full(dimension, 2.38 * (2.5 / dimension) ** 0.5)  # a vector is its cheapest form
    walk = blackjax.additive_step_random_walk.normal_random_walk(logdensity_fn, sigma)

    def step(state: object, key: jax.Array) -> tuple:
        state, info = jax.vmap(walk.step)(jax.random.split(key, num_chains), state)
        return state, (state.position, state.logdensity, info.is_accepted)

    @jax.jit
    def run(key: jax.Array, state: object) -> tuple:
        return jax.lax.scan(step, state, jax.random.split(key, num_steps))

    return functools.partial(run, jax.random.key(0), jax.vmap(walk.init)(positions))


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def main() -> None:
    argparse.ArgumentParser("python -m benchmarks.step_speed", description=__doc__).parse_args()
    print("| dimension | chains | ours, µs a step | BlackJAX, µs a step | ratio |")
    print("|---|---|---|---|---|")
    for dimension, num_chains, num_steps in SIZES:
        positions = jax.random.normal(jax.random.key(1), (num_chains, dimension))
        calls = ours(positions, num_steps), theirs(positions, num_steps)
        times = [[seconds(call) for call in calls] for _ in range(REPEATS + 1)]
        mine, peer = np.median(times[1:], axis=0) / num_steps * 1e6
        print(f"| {dimension} | {num_chains} | {mine:.1f} | {peer:.1f} | {mine / peer:.2f} |")


if __name__ == "__main__":
    main()
