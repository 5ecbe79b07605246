"""Two phases of an autoregressive series with skewed innovations, and their exact answers.

Neighbours correlate at 0.8, so the precision is banded and the covariance has full rank. The
innovations are those of `wide`, skewed to the left in the lighter phase.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from benchmarks.case import Case
from benchmarks.measures import Answers
from benchmarks.problems.wide import SHAPE, SIGNS, WEIGHTS

CORRELATION, LEVELS, SPREADS = 0.8, np.array([-3.0, 3.0]), np.array([0.7, 1.0])


def two_phases(length: int) -> Case:
    """There is no box, and the one position lies between the phases."""
    mean = special.digamma(SHAPE) - special.digamma(1)
    deviation = math.sqrt(special.polygamma(1, SHAPE) + math.pi**2 / 6)
    fresh = math.sqrt(1 - CORRELATION**2)
    constants = np.log(WEIGHTS) + length * np.log(SHAPE * deviation / SPREADS)
    constants -= (length - 1) * math.log(fresh)

    def logdensity_fn(x: jax.Array) -> jax.Array:
        def term(k: int) -> jax.Array:
            z = (x - float(LEVELS[k])) / float(SPREADS[k])
            innovations = jnp.append(z[0], (z[1:] - CORRELATION * z[:-1]) / fresh)
            v = float(mean) + float(SIGNS[k] * deviation) * innovations
            return float(constants[k]) + jnp.sum(-v - (SHAPE + 1) * jax.nn.softplus(-v))

        return jnp.logaddexp(term(0), term(1))

    middle, ones = WEIGHTS @ LEVELS, np.ones(length)
    spread = np.sqrt(WEIGHTS @ (SPREADS**2 + (LEVELS - middle) ** 2))
    answers = Answers(middle * ones, spread * ones, WEIGHTS, 0.0, mode_means=np.outer(LEVELS, ones))
    return Case(
        logdensity_fn,
        lambda: answers,
        0 * ones,
        mode_of=lambda draws: (draws.mean(-1) > 0).astype(int),
        groupings=[range(2)],
    )
