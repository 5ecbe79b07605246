"""pocoMC at its defaults, with a uniform prior on the box and the density compiled for a batch.

The extra draws that it makes only for the evidence are left out, since that is not judged here.
Its flow is float32 whatever the precision of the density.
"""

from collections.abc import Callable

import jax
import numpy as np
import pocomc
from scipy import stats

from benchmarks.case import Case
from benchmarks.peers.samplers import Draws

NUM_ACTIVE, NUM_EFFECTIVE, NUM_TOTAL = 256, 512, 4096


def prepare(case: Case, size: float) -> Callable[[int], Draws]:
    batched = jax.jit(jax.vmap(case.logdensity_fn))
    num_active = round(NUM_ACTIVE * size)
    sides = [stats.uniform(low, high - low) for low, high in zip(*case.bounds, strict=True)]

    def loglikelihood(points: np.ndarray) -> np.ndarray:
        # Batches shrink when proposals are dropped. Padding them saves compiling for each length.
        padded = np.pad(points, ((0, -len(points) % num_active), (0, 0)), mode="edge")
        return np.array(batched(padded))[: len(points)]

    def run(seed: int) -> Draws:
        sampler = pocomc.Sampler(
            pocomc.Prior(sides),
            loglikelihood,
            n_effective=round(NUM_EFFECTIVE * size),
            n_active=num_active,
            vectorize=True,
            random_state=seed,
        )
        sampler.run(n_total=round(NUM_TOTAL * size), n_evidence=0, progress=False)
        positions, weights, *_ = sampler.posterior()
        return Draws(positions[None], sampler.calls, weights)

    return run
