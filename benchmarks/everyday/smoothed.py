"""Four posteriors in coordinates that NUTS can sample without diverging, for their references.

Each has coefficients with a nearly Gaussian likelihood, and normal priors of unknown scales. They
are written as their conditional mean plus a root of their conditional covariance times free
coordinates. With its Jacobian, that change of variables is exact however rough the Gaussian is.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from numpyro import deterministic, factor, sample
from scipy import special

from benchmarks.everyday.hierarchies import ELECTION_GROUPS, Data, election_predictors
from benchmarks.everyday.regressions import flat


def _coefficients(name: str, precision: jax.Array, pull: jax.Array) -> jax.Array:
    root = jnp.linalg.cholesky(precision)
    factor(f"{name}_jacobian", -jnp.log(jnp.diag(root)).sum())
    whitened = flat(name, len(pull)) + solve_triangular(root, pull, lower=True)
    return solve_triangular(root.T, whitened)


def election(data: Data) -> None:
    sizes = {name: data[f"n_{group}"] for name, group in ELECTION_GROUPS.items()}
    blocks = [np.eye(sizes[name])[data[group] - 1] for name, group in ELECTION_GROUPS.items()]
    rows, cells = np.unique(
        np.column_stack([*blocks, *election_predictors(data)]), axis=0, return_inverse=True
    )
    trials, events = np.bincount(cells), np.bincount(cells, data["y"])
    guess = np.zeros(rows.shape[1])
    for _ in range(10):
        chances = special.expit(rows @ guess)
        information = rows.T * (trials * chances * (1 - chances)) @ rows
        pull = information @ guess + rows.T @ (events - trials * chances)
        guess = np.linalg.solve(information + np.diag([10.0] * (len(pull) - 5) + [0.0] * 5), pull)

    scales = [jnp.full(n, sample(f"sigma_{x}", dist.Uniform(0, 100))) for x, n in sizes.items()]
    scales = jnp.concatenate([*scales, jnp.full(5, 100.0)])
    values = _coefficients("free", information + jnp.diag(scales**-2), pull)
    factor("prior", dist.Normal(0, scales).log_prob(values).sum())
    logits = rows @ values
    factor("y", (events * logits - trials * jax.nn.softplus(logits)).sum())
    parts = jnp.split(values, np.cumsum(list(sizes.values())))
    for name, part in zip([*sizes, "beta"], parts, strict=True):
        deterministic(name, part)


def poisson_trend(data: Data) -> None:
    """The coefficients' uniform priors are hundreds of deviations wide, so they are left flat."""
    counts, scale = data["C"], sample("sigma", dist.Uniform(0, 5))
    rows = np.column_stack([np.vander(data["year"], 4, increasing=True), np.eye(data["n"])])
    prior = jnp.diag(jnp.append(jnp.zeros(4), jnp.full(data["n"], scale**-2)))
    values = _coefficients(
        "free", rows.T * counts @ rows + prior, rows.T @ (counts * np.log(counts))
    )
    for name, value in zip(["alpha", "beta1", "beta2", "beta3"], values, strict=False):
        deterministic(name, value)
    factor("prior", dist.Normal(0, scale).log_prob(deterministic("eps", values[4:])).sum())
    sample("C", dist.Poisson(jnp.exp(rows @ values)), obs=counts)


def _log_noises(data: Data, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Working responses for the noise's spline, by Fisher scoring with penalties from EM."""
    y, penalties = data["Y"], np.full(2, 0.01)
    logs = np.full(len(y), np.log(y.std()))

    def fitted(index: int, rows: np.ndarray, weights: np.ndarray, y: np.ndarray) -> tuple:
        prior = np.diag(np.where(np.arange(len(rows.T)) < 2, 0, penalties[index]))
        covariance = np.linalg.inv(rows.T * weights @ rows + prior)
        values = covariance @ (rows.T @ (weights * y))
        penalties[index] = 1 / (values**2 + np.diag(covariance))[2:].mean()
        return rows @ values, ((rows @ covariance) * rows).sum(1)

    for _ in range(100):
        means, variances = fitted(0, rows, np.exp(-2 * logs), y)
        working = logs + (((y - means) ** 2 + variances) * np.exp(-2 * logs) - 1) / 2
        logs = (logs + fitted(1, others, np.full(len(y), 2.0), working)[0]) / 2
    return working


def splines(data: Data) -> None:
    """Given all else the mean's coefficients are exactly Gaussian, and the noise's nearly so."""
    parts = {
        x: np.column_stack([np.ones(data["N"]), data[f"Xs{x}"], data[f"Zs{x}_1_1"]])
        for x in ("", "_sigma")
    }

    def smooth(part: str, level: dist.Distribution, weights: jax.Array, y: jax.Array) -> jax.Array:
        scale = sample(f"sds{part}_1_1", dist.FoldedDistribution(dist.StudentT(3, 0, 36)))
        is_knot = np.arange(len(parts[part].T)) >= 2
        rows = parts[part] * jnp.where(is_knot, scale, 1)[None]
        weighted = rows.T * weights[None]
        values = _coefficients(
            f"free{part}", weighted @ rows + np.diag(1.0 * is_knot), weighted @ y
        )
        deterministic(f"bs{part}", values[1:2])
        prior = level.log_prob(deterministic(f"Intercept{part}", values[0]))
        knots = dist.Normal(0, 1).log_prob(deterministic(f"zs{part}_1_1", values[2:]))
        factor(f"prior{part}", prior + knots.sum())
        return rows @ values

    working = _log_noises(data, *parts.values())
    logs = smooth("_sigma", dist.StudentT(3, 0, 10), np.full(data["N"], 2.0), working)
    means = smooth("", dist.StudentT(3, -13, 36), jnp.exp(-2 * logs), data["Y"])
    sample("Y", dist.Normal(means, jnp.exp(logs)), obs=data["Y"])


def radon_slopes(data: Data) -> None:
    """Centred intercepts, and the houses of each county and floor pooled."""
    keys = np.column_stack([data["county_idx"] - 1, data["floor_measure"]])
    cells, own, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    means = np.bincount(own, data["log_radon"]) / counts
    squares, county = ((data["log_radon"] - means[own]) ** 2).sum(), cells[:, 0].astype(int)

    noise, *scales = (sample(f"sigma_{x}", dist.HalfNormal(1)) for x in ("y", "alpha", "beta"))
    level, trend = (sample(f"mu_{x}", dist.Normal(0, 10)) for x in ("alpha", "beta"))
    alpha = sample("alpha", dist.Normal(level, scales[0]).expand([data["J"]]))
    deterministic("alpha_raw", (alpha - level) / scales[0])
    beta = trend + scales[1] * sample("beta_raw", dist.Normal(0, 1).expand([data["J"]]))
    squares += (counts * (means - alpha[county] - beta[county] * cells[:, 1]) ** 2).sum()
    factor("log_radon", -squares / (2 * noise**2) - data["N"] * jnp.log(noise))
