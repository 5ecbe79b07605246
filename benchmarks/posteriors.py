"""Three real posteriors from posteriordb, with the moments of its reference draws.

The data (Stan developers, BSD 3-Clause) are not part of this project. They are read from the
folder named by the environment variable RAPTOR_JAX_DATA, as NAME.json with the entries "data" and
"reference"; the latter maps each quantity to its "mean" and "sd".
"""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats

Position = dict[str, Any]
Quantities = dict[str, np.ndarray]


class Posterior(NamedTuple):
    """A model on its natural scale, and what its draws should show.

    Attributes:
        logdensity_fn: the unnormalised log posterior of a dict position, in the position's dtype.
        position: one plain starting position.
        bounds: (lower, upper), each shaped like a position, with infinite ends where there is none.
        quantities: draws with leaves (..., *shape) to the reference's named scalars, each (...).
        means: the reference mean of each quantity.
        deviations: the reference standard deviation of each quantity.
        mode_of: for a model with label switching, draws to their labelling, 0 or 1.
    """

    logdensity_fn: Callable[[Position], Array]
    position: Position
    bounds: tuple[Position, Position]
    quantities: Callable[[Position], Quantities]
    means: dict[str, float]
    deviations: dict[str, float]
    mode_of: Callable[[Position], np.ndarray] | None = None


def data_path(name: str) -> Path:
    """The file `name` in the data folder; FileNotFoundError says how to supply it."""
    folder = os.environ.get("RAPTOR_JAX_DATA")
    if not folder or not (Path(folder) / name).exists():
        found = f"{folder} has no such file" if folder else "it is unset"
        raise FileNotFoundError(
            f"Expected RAPTOR_JAX_DATA to name a folder that holds {name}, but {found}. "
            "Set it to the folder of benchmark data."
        )
    return Path(folder) / name


def eight_schools() -> Posterior:
    """y ~ N(mu + tau z, sigma), with z ~ N(0, 1), mu ~ N(0, 5) and tau ~ half-Cauchy(0, 5)."""
    data, means, deviations = _load("eight_schools")

    def logdensity_fn(position: Position) -> Array:
        mu, tau, z = position["mu"], position["tau"], jnp.asarray(position["z"])
        y, sigma = (jnp.asarray(data[name], z.dtype) for name in ("y", "sigma"))
        prior = _normal(z, 1.0) + _normal(mu, 5.0) - jnp.log1p((tau / 5) ** 2)
        return prior + _normal(y - mu - tau * z, sigma)

    def quantities(draws: Position) -> Quantities:
        mu, tau, z = (np.asarray(draws[name]) for name in ("mu", "tau", "z"))
        return {**_numbered("theta", mu[..., None] + tau[..., None] * z), "mu": mu, "tau": tau}

    position = {"mu": 0.0, "tau": 1.0, "z": np.zeros(data["J"])}
    bounds = _bounds(position, tau=(0, np.inf))
    return Posterior(logdensity_fn, position, bounds, quantities, means, deviations)


def autoregression() -> Posterior:
    """posteriordb's arK: y[t] ~ N(alpha + sum of beta[k] y[t - k], sigma).

    The priors are alpha, beta ~ N(0, 10) and sigma ~ half-Cauchy(0, 2.5).
    """
    data, means, deviations = _load("arK")
    order, series = data["K"], np.array(data["y"])
    lagged = np.column_stack([series[order - k : -k] for k in range(1, order + 1)])

    def logdensity_fn(position: Position) -> Array:
        alpha, beta, sigma = position["alpha"], jnp.asarray(position["beta"]), position["sigma"]
        residuals = series[order:].astype(beta.dtype) - alpha - lagged.astype(beta.dtype) @ beta
        prior = _normal(alpha, 10.0) + _normal(beta, 10.0) - jnp.log1p((sigma / 2.5) ** 2)
        return prior + _normal(residuals, sigma) - len(lagged) * jnp.log(sigma)

    def quantities(draws: Position) -> Quantities:
        alpha, beta, sigma = (np.asarray(draws[name]) for name in ("alpha", "beta", "sigma"))
        return {"alpha": alpha, **_numbered("beta", beta), "sigma": sigma}

    position = {"alpha": 0.0, "beta": np.zeros(order), "sigma": 1.0}
    bounds = _bounds(position, sigma=(0, np.inf))
    return Posterior(logdensity_fn, position, bounds, quantities, means, deviations)


def two_normals() -> Posterior:
    """posteriordb's low_dim_gauss_mix: y ~ theta N(mu1, sigma1) + (1 - theta) N(mu2, sigma2).

    The priors are mu ~ N(0, 2), sigma ~ half-N(0, 2) and theta ~ Beta(5, 5). The means are left
    unordered, so the two labellings weigh exactly 0.5 each. `quantities` sorts every draw into
    the reference's order, mu1 < mu2, which is labelling 0.
    """
    data, means, deviations = _load("low_dim_gauss_mix")
    observed = np.array(data["y"])

    def logdensity_fn(position: Position) -> Array:
        mu, sigma, theta = (jnp.asarray(position[name]) for name in ("mu", "sigma", "theta"))
        y = observed.astype(mu.dtype)
        first = jnp.log(theta) + stats.norm.logpdf(y, mu[0], sigma[0])
        second = jnp.log1p(-theta) + stats.norm.logpdf(y, mu[1], sigma[1])
        prior = _normal(mu, 2.0) + _normal(sigma, 2.0) + 4 * (jnp.log(theta) + jnp.log1p(-theta))
        return prior + jnp.logaddexp(first, second).sum()

    def mode_of(draws: Position) -> np.ndarray:
        mu = np.asarray(draws["mu"])
        return (mu[..., 0] > mu[..., 1]).astype(int)

    def quantities(draws: Position) -> Quantities:
        mu, sigma, theta = (np.asarray(draws[name]) for name in ("mu", "sigma", "theta"))
        swapped = mode_of(draws) == 1
        return {
            **_numbered("mu", np.where(swapped[..., None], mu[..., ::-1], mu)),
            **_numbered("sigma", np.where(swapped[..., None], sigma[..., ::-1], sigma)),
            "theta": np.where(swapped, 1 - theta, theta),
        }

    position = {"mu": np.zeros(2), "sigma": np.ones(2), "theta": 0.5}
    bounds = _bounds(position, sigma=(0, np.inf), theta=(0, 1))
    return Posterior(logdensity_fn, position, bounds, quantities, means, deviations, mode_of)


POSTERIORS: dict[str, Callable[[], Posterior]] = {
    "eight_schools": eight_schools,
    "arK": autoregression,
    "low_dim_gauss_mix": two_normals,
}


def _load(name: str) -> tuple[dict[str, Any], dict[str, float], dict[str, float]]:
    """The data, and the reference's means and deviations."""
    content = json.loads(data_path(f"{name}.json").read_text())
    means, deviations = (
        {quantity: moments[moment] for quantity, moments in content["reference"].items()}
        for moment in ("mean", "sd")
    )
    return content["data"], means, deviations


def _normal(values: Array, scale: Array | float) -> Array:
    """The exponent of independent centred normal densities."""
    return -0.5 * jnp.sum((values / scale) ** 2)


def _numbered(name: str, vectors: np.ndarray) -> Quantities:
    return {f"{name}[{i + 1}]": vectors[..., i] for i in range(vectors.shape[-1])}


def _bounds(position: Position, **limits: tuple[float, float]) -> tuple[Position, Position]:
    lower, upper = (
        {
            name: np.full(np.shape(value), limits.get(name, (-np.inf, np.inf))[end], dtype=float)
            for name, value in position.items()
        }
        for end in (0, 1)
    )
    return lower, upper
