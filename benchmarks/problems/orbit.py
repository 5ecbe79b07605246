"""A planet's orbit from eight radial velocities, which leave several periods possible.

    y ~ N(K (cos(f + w) + e cos w) + v, 1.5)

f is the true anomaly at the mean anomaly 2 pi t / P - M. The position is (log P, e, w, M, K, v), of
which w and M are periodic. K and v have the density N(0, 10), and the others no prior term.
"""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.case import Case
from benchmarks.posteriors import data_path
from benchmarks.problems.references import referenced, stored

_NOISE, _PRIOR = 1.5, 10.0


def orbit() -> Case:
    data = json.loads(data_path("orbit.json").read_text())
    turns, observed = 2 * np.pi * np.array(data["t"]), np.array(data["y"])
    constant = -len(observed) / 2 * math.log(2 * math.pi * _NOISE**2)
    constant -= math.log(2 * math.pi * _PRIOR**2)

    def logdensity_fn(position: jax.Array) -> jax.Array:
        log_period, e, w, phase, amplitude, drift = position
        mean_anomaly = turns.astype(position.dtype) * jnp.exp(-log_period) - phase
        cos, sin = true_anomaly(mean_anomaly, e)
        predicted = amplitude * ((cos + e) * jnp.cos(w) - sin * jnp.sin(w)) + drift
        misfit = jnp.sum((observed.astype(position.dtype) - predicted) ** 2) / _NOISE**2
        return constant - (misfit + (amplitude**2 + drift**2) / _PRIOR**2) / 2

    lower = np.array([math.log(8), 0, 0, 0, 0, -50])
    upper = np.array([math.log(512), 0.6, 2 * math.pi, 2 * math.pi, 50, 50])
    periodic = np.array([False, False, True, True, False, False])
    return referenced(logdensity_fn, stored("orbit"), bounds=(lower, upper), periodic=periodic)


def true_anomaly(mean_anomaly: jax.Array, e: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Its cosine and sine, to 1e-6 for eccentricities up to 0.6.

    Newton's method solves Kepler's equation, E - e sin E = M, for the small difference E - M. The
    cosine and sine of E follow by rotation, which is far cheaper than computing them anew.
    """
    cos_mean, sin_mean = jnp.cos(mean_anomaly), jnp.sin(mean_anomaly)

    def turned(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Taylor series, good to 1e-10 for the angles of at most 0.6 that occur.
        s = angle**2
        cos = 1 - s / 2 * (1 - s / 12 * (1 - s / 30 * (1 - s / 56 * (1 - s / 90))))
        sin = angle * (1 - s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72))))
        return cos_mean * cos - sin_mean * sin, sin_mean * cos + cos_mean * sin

    lead = e * sin_mean * jax.lax.rsqrt(1 - 2 * e * cos_mean + e**2)
    for _ in range(2):
        cos, sin = turned(lead)
        lead -= (lead - e * sin) / (1 - e * cos)
    cos, sin = turned(lead)
    return (cos - e) / (1 - e * cos), jnp.sqrt(1 - e**2) * sin / (1 - e * cos)
