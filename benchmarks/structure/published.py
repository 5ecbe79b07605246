"""Factor models of Lopes and West (2004), and the planets of Nelson and others (2020)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from scipy import stats

import raptor_jax as rj
from benchmarks.posteriors import data_path
from benchmarks.structure.problem import Answer, Problem
from raptor_jax.interop.numpyro import sample_model

_FACTORS = {1: (-1014.271, 0.005), 2: (-903.213, 0.005), 3: (math.nan, 0.0)}
"""One: Gronau, Singmann and Wagenmakers (2020). Two: importance sampling of both modes."""
_AGREED = {
    **{(0, False, number): x for number, x in enumerate([-211.977, -197.110, -169.645], 1)},
    **{(1, False, number): x for number, x in enumerate([-191.78, -165.38, -161.85], 1)},
    (2, False, 3): -156.16,
}
"""log10 Z, by the number of planets, whether the prior is broad, and the data set."""
_HALLEY_STEPS = 2  # from Danby's start, and before one of Newton's


def factors(size: int, has_free_signs: bool) -> Problem:
    data = np.loadtxt(data_path("exchange_rates.txt"))
    (count, width), scatter = data.shape, data.T @ data
    lower = np.tril_indices(width, -1, size)

    def model() -> None:
        kind = dist.Normal() if has_free_signs else dist.HalfNormal()
        diagonal = numpyro.sample("diagonal", kind.expand([size]))
        below = numpyro.sample("below", dist.Normal().expand([len(lower[0])]))
        noise = numpyro.sample("noise", dist.InverseGamma(1.1, 0.05).expand([width]))
        loadings = (jnp.eye(width, size) * diagonal[None]).at[lower].set(below)
        root = jnp.linalg.cholesky(loadings @ loadings.T + jnp.diag(noise))
        misfit = jnp.trace(jax.scipy.linalg.cho_solve((root, True), scatter))
        constant = width / 2 * math.log(2 * math.pi)
        numpyro.factor("y", -misfit / 2 - count * (jnp.log(jnp.diag(root)).sum() + constant))

    return Problem(
        lambda seed, **options: sample_model(seed, model, **options),
        lambda: Answer(*_FACTORS[size]),
    )


def _keplerian(times: np.ndarray, x: dict) -> jax.Array:
    e, w, mean = (
        x["e"][None],
        x["w"][None],
        2 * np.pi * times[:, None] / x["P"][None] + x["M"][None],
    )
    anomaly = mean + 0.85 * e * jnp.sign(jnp.sin(mean))
    for _ in range(_HALLEY_STEPS):
        bend, slope = e * jnp.sin(anomaly), 1 - e * jnp.cos(anomaly)
        miss = anomaly - bend - mean
        anomaly = jax.lax.stop_gradient(anomaly - miss / (slope - miss * bend / (2 * slope)))
    # A last Newton step carries the gradient, as the implicit function theorem gives it.
    cos, sin = jnp.cos(anomaly), jnp.sin(anomaly)
    step = (mean + e * sin - anomaly) / (1 - e * cos)
    cos, sin = cos - step * sin, sin + step * cos
    cos, sin = (cos - e) / (1 - e * cos), jnp.sqrt(1 - e**2) * sin / (1 - e * cos)
    return ((cos + e) * jnp.cos(w) - sin * jnp.sin(w)) @ x["K"]


def planets(count: int, is_broad: bool, number: int) -> Problem:
    times, speeds, errors = np.loadtxt(data_path(f"eprv3/rvs_{number:04}.txt")).T
    lags = times[:, None] - times
    noise = 3 * np.exp(-(np.sin(np.pi * lags / 20) ** 2 / 0.25 + lags**2 / 2500) / 2)
    variances, axes = np.linalg.eigh(noise + np.diag(errors**2))
    windows = np.tile([1.25, 1e4], (count, 1)) if is_broad else _windows(number)[:count]
    prior, ones = (
        {"C": stats.uniform(-1000, 2000), "J": stats.loguniform(1, 100, -1)},
        np.ones(count),
    )
    if count:
        turn, e = (
            stats.uniform(0 * ones, 2 * np.pi),
            stats.truncweibull_min(2, 0, 12.5**0.5, 0, 0.08**0.5 * ones),
        )
        prior |= {"P": stats.loguniform(*windows.T), "K": stats.loguniform(1, 1000 * ones, -1)}
        prior |= {"e": e, "w": turn, "M": turn}

    def log_likelihood(x: dict) -> jax.Array:
        misses = (speeds - x["C"] - (_keplerian(times, x) if count else 0)) @ axes
        return jax.scipy.stats.norm.logpdf(misses, 0, jnp.sqrt(variances + x["J"] ** 2)).sum()

    def sample(seed: int, **options: object) -> rj.Result:
        periodic = {"w": True, "M": True} if count else None
        return rj.sample(seed, log_likelihood, prior=prior, periodic=periodic, **options)

    agreed = _AGREED.get((count, is_broad, number), math.nan) * math.log(10)
    return Problem(sample, lambda: Answer(agreed, 0.02 * math.log(10) * bool(count)))


def _windows(number: int) -> np.ndarray:
    lines = data_path(f"eprv3/prior_bounds_{number:04}.txt").read_text().splitlines()
    return np.array([line.split(",")[2:] for line in lines if line.startswith("P")], float)
