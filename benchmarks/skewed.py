"""Two well-separated, non-Gaussian modes in 100 dimensions, with exact answers.

Each is a rotated and stretched product of skewed variables. The lighter mode is narrow, and made of
logs of Gamma(4) variables, skewed to the left. The heavier is wide, and made of generalised
logistic variables of shape 3, skewed to the right and with exponential tails.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from benchmarks.case import Case
from benchmarks.measures import Answers

DIMENSION = 100
WEIGHTS = np.array([0.3, 0.7])
_GAMMA, _LOGISTIC = 4.0, 3.0


def two_skewed_modes() -> Case:
    """There is no box. Each seed has two starts: an exact draw from each mode."""
    rng = np.random.default_rng(0)
    centres = np.outer([-2.0, 2.0], np.ones(DIMENSION))
    scales = np.array([[0.5], [1.0]]) * np.exp(rng.uniform(-0.5, 0.5, (2, DIMENSION)))
    roots = stats.ortho_group.rvs(DIMENSION, 2, rng) * scales[:, None]

    means = special.digamma([_GAMMA, _LOGISTIC]) - [0, special.digamma(1)]
    variances = special.polygamma(1, [_GAMMA, _LOGISTIC]) + np.array([0, math.pi**2 / 6])
    factors = roots / np.sqrt(variances)[:, None, None]
    origins = centres - factors.sum(axis=2) * means[:, None]
    inverses = np.linalg.inv(factors)
    constants = np.log(WEIGHTS) - np.linalg.slogdet(factors)[1]
    constants += DIMENSION * np.array([-math.lgamma(_GAMMA), math.log(_LOGISTIC)])

    def logdensity_fn(x: jax.Array) -> jax.Array:
        u, v = (inverses[k].astype(x.dtype) @ (x - origins[k].astype(x.dtype)) for k in range(2))
        u = jnp.minimum(u, 30.0)  # keeps the exponential finite, far beyond any mass
        narrow = jnp.sum(_GAMMA * u - jnp.exp(u))
        wide = jnp.sum(-v - (_LOGISTIC + 1) * jax.nn.softplus(-v))
        return jnp.logaddexp(float(constants[0]) + narrow, float(constants[1]) + wide)

    def starts(seed: int) -> np.ndarray:
        laws, rng = (
            (stats.loggamma(_GAMMA), stats.genlogistic(_LOGISTIC)),
            np.random.default_rng(seed),
        )
        return origins + np.einsum("kij,kj->ki", factors, [law.rvs(DIMENSION, rng) for law in laws])

    def mode_of(draws: np.ndarray) -> np.ndarray:
        return (draws.mean(axis=-1) > 0).astype(int)

    mean = WEIGHTS @ centres
    deviation = np.sqrt(WEIGHTS @ ((roots**2).sum(axis=2) + (centres - mean) ** 2))
    answers = Answers(mean, deviation, WEIGHTS, 0.0, mode_means=centres)
    return Case(
        logdensity_fn, lambda: answers, starts=starts, mode_of=mode_of, groupings=[range(2)]
    )
