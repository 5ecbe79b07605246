"""A Gaussian process with an unknown period: a dear density, with a peak at every alias."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from scipy import special, stats

import raptor_jax as rj
from benchmarks.structure.problem import Answer, Problem
from raptor_jax.interop.numpyro import sample_model

_PERIODS, _NUM_PERIODS = (0.5, 10.0), 3000
_SCORES = np.linspace(-4, 4, 49)  # of each log-normal prior, for the quadrature


def unknown_period(count: int = 60) -> Problem:
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 20, count))
    data = np.sin(2 * np.pi * times / 2.3) + 0.5 * np.cos(4 * np.pi * times / 2.3)
    data, lags = data + 0.5 * rng.normal(size=count), np.pi * (times[:, None] - times)

    def model() -> None:
        period = numpyro.sample("period", dist.LogUniform(*_PERIODS))
        length, size, noise = (numpyro.sample(x, dist.LogNormal()) for x in ("l", "size", "noise"))
        kernel = size**2 * jnp.exp(-2 * (jnp.sin(lags / period) / length) ** 2)
        normal = dist.MultivariateNormal(0, kernel + noise**2 * jnp.eye(count))
        numpyro.sample("y", normal, obs=data)

    def answer() -> Answer:
        edges = np.geomspace(*_PERIODS, _NUM_PERIODS + 1)
        periods = np.sqrt(edges[1:] * edges[:-1])
        terms = np.array([_marginal(np.sin(lags / period) ** 2, data) for period in periods])
        log_z = special.logsumexp(terms)

        def distance(result: rj.Result) -> float:
            draws = np.sort(jax.device_get(result.draws["period"]), axis=None)
            found = np.searchsorted(draws, edges[1:]) / draws.size
            return float(abs(found - np.exp(terms - log_z).cumsum()).max())

        return Answer(log_z - np.log(_NUM_PERIODS), 0.0, distance)

    return Problem(lambda seed, **options: sample_model(seed, model, **options), answer)


def _marginal(squares: np.ndarray, data: np.ndarray) -> float:
    """Given the period. One eigendecomposition for each length serves every size and noise."""
    lengths, sizes, noises = _SCORES[::4], _SCORES[::2], _SCORES / 3 - 0.3
    values, axes = np.linalg.eigh(np.exp(-2 * squares * np.exp(-2 * lengths)[:, None, None]))
    variances = values.clip(0)[:, None, None] * np.exp(2 * sizes)[:, None, None]
    variances = variances + np.exp(2 * noises)[:, None]
    terms = np.log(2 * np.pi * variances) + ((data @ axes) ** 2)[:, None, None] / variances
    priors = (stats.norm.logpdf(x) + np.log(x[1] - x[0]) for x in (lengths, sizes, noises))
    return float(special.logsumexp(sum(np.ix_(*priors)) - terms.sum(3) / 2))
