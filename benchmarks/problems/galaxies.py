"""Three normal components for Roeder's (1990) 82 galaxy velocities, in 1,000 km/s.

The position is three means, three log variances and three log masses. Means are N(20, 10),
variances inverse gamma with shape 3 and scale 20, and masses Exponential(1); the weights are the
masses, normalised. The six labellings weigh the same, and the answers are for sorted means.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.case import Case
from benchmarks.posteriors import data_path
from benchmarks.problems.references import referenced, stored


def galaxies() -> Case:
    velocities = np.loadtxt(data_path("galaxies.txt")) / 1000
    count = len(velocities)
    constant = 3 * math.log(20**3 / 2 / 10) - (count + 3) / 2 * math.log(2 * math.pi)

    def logdensity_fn(position: jax.Array) -> jax.Array:
        means, log_variances, log_masses = position.reshape(3, 3)
        precisions, masses = jnp.exp(-log_variances), jnp.exp(log_masses)
        prior = -((means - 20) ** 2) / 200 - 3 * log_variances - 20 * precisions
        prior += log_masses - masses
        heights, y = log_masses - log_variances / 2, velocities.astype(position.dtype)
        a, b, c = (heights[k] - precisions[k] / 2 * (y - means[k]) ** 2 for k in range(3))
        top = jax.lax.stop_gradient(jnp.maximum(jnp.maximum(a, b), c))
        each = top + jnp.log(jnp.exp(a - top) + jnp.exp(b - top) + jnp.exp(c - top))
        return jnp.sum(each - jnp.log(masses.sum())) + prior.sum() + constant

    return referenced(
        logdensity_fn,
        stored("galaxies"),
        mode_weights=np.full(6, 1 / 6),
        bounds=(np.repeat([-20.0, -1, -12], 3), np.repeat([60.0, 7, 3], 3)),
        quantities=_sorted,
        mode_of=_labelling,
    )


def _sorted(draws: np.ndarray) -> np.ndarray:
    order = np.argsort(draws[:, None, :3], axis=-1)
    return np.take_along_axis(draws.reshape(-1, 3, 3), order, axis=-1).reshape(-1, 9)


def _labelling(draws: np.ndarray) -> np.ndarray:
    first, second, third = np.argsort(draws[:, :3], axis=-1).T
    return 2 * first + (second > third)
