"""BlackJAX's nested slice sampling, with a uniform prior on the box.

A step replaces a tenth of the live points, each by max(5, 2 d) slice moves as BlackJAX advises.
The run ends when the live points hold exp(-3) of the evidence so far. The dead and the last live
points are weighed by their expected volumes, in NumPy, so that a run's length compiles nothing.
"""

from collections.abc import Callable
from typing import Any

import blackjax
import jax
import numpy as np
from scipy import special

from benchmarks.case import Case
from benchmarks.peers.samplers import Draws
from benchmarks.peers.spaces import log_box

NUM_LIVE = 1000


def prepare(case: Case, size: float) -> Callable[[int], Draws]:
    num_live, dimension = round(NUM_LIVE * size), len(case.bounds[0])
    num_deleted = num_live // 10
    algorithm = blackjax.nss(
        logprior_fn=log_box(case),
        loglikelihood_fn=case.logdensity_fn,
        num_inner_steps=max(5, 2 * dimension),
        num_delete=num_deleted,
    )
    init = jax.jit(algorithm.init)

    @jax.jit
    def step(seed: int, number: int, state: Any) -> tuple[Any, ...]:
        state, info = algorithm.step(jax.random.fold_in(jax.random.key(seed), number), state)
        slices = info.update_info
        calls = (2 + slices.num_expansions + slices.num_shrink).sum()
        return state, info.particles, calls, state.integrator.logZ_live - state.integrator.logZ

    def run(seed: int) -> Draws:
        state = init(np.random.default_rng(seed).uniform(*case.bounds, (num_live, dimension)))
        dead, num_calls, log_remainder = [], num_live, np.inf
        while log_remainder > -3:
            state, *outputs = step(seed, len(dead), state)
            particles, calls, log_remainder = jax.device_get(outputs)
            dead.append(particles)
            num_calls += int(calls)
        points = jax.tree.map(lambda *parts: np.concatenate(parts), *dead, state.particles)
        order = np.argsort(points.loglikelihood)
        alive = np.concatenate(
            [np.tile(num_live - np.arange(num_deleted), len(dead)), np.arange(num_live, 0, -1)]
        )
        log_volumes = np.log(np.expm1(1 / alive)) - np.cumsum(1 / alive)
        weights = special.softmax(log_volumes + points.loglikelihood[order])
        return Draws(points.position[order][None], num_calls, weights)

    return run
