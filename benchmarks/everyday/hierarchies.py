"""Hierarchical models of posteriordb, each as its author parametrised it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, sample

Data = dict[str, Any]


def _effects(name: str, mean: Any, scale: Any, count: int) -> jax.Array:
    return sample(name, dist.Normal(mean, scale).expand([count]))


def schools_centred(data: Data) -> None:
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    sample("y", dist.Normal(_effects("theta", mu, tau, data["J"]), data["sigma"]), obs=data["y"])


def schools_noncentred(data: Data) -> None:
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    theta = deterministic("theta", mu + tau * _effects("theta_trans", 0, 1, data["J"]))
    sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])


def _by_county(name: str, data: Data, is_centred: bool) -> jax.Array:
    """One effect for each house."""
    mean = sample(f"mu_{name}", dist.Normal(0, 10))
    scale = sample(f"sigma_{name}", dist.HalfNormal(1))
    if is_centred:
        effects = _effects(name, mean, scale, data["J"])
    else:
        effects = mean + scale * _effects(f"{name}_raw", 0, 1, data["J"])
    return effects[data["county_idx"] - 1]


def _observe_radon(data: Data, mean: jax.Array) -> None:
    noise = sample("sigma_y", dist.HalfNormal(1))
    sample("log_radon", dist.Normal(mean, noise), obs=data["log_radon"])


def radon_intercepts(data: Data, is_centred: bool) -> None:
    slope = sample("beta", dist.Normal(0, 10))
    _observe_radon(data, _by_county("alpha", data, is_centred) + slope * data["floor_measure"])


def radon_slopes(data: Data, is_centred: bool) -> None:
    level, slope = (_by_county(name, data, is_centred) for name in ("alpha", "beta"))
    _observe_radon(data, level + slope * data["floor_measure"])


def radon_uranium(data: Data) -> None:
    beta = _effects("beta", 0, 10, 2)
    trend = beta[0] * data["log_uppm"] + beta[1] * data["floor_measure"]
    _observe_radon(data, _by_county("alpha", data, True) + trend)


def surgical(data: Data) -> None:
    mu = sample("mu", dist.Normal(0, 1000))
    variance = sample("sigmasq", dist.InverseGamma(0.001, 0.001))
    logits = _effects("b", mu, jnp.sqrt(variance), data["N"])
    sample("r", dist.Binomial(data["n"], logits=logits), obs=data["r"])


def poisson_trend(data: Data) -> None:
    trend = sample("alpha", dist.Uniform(-20, 20))
    for power in 1, 2, 3:
        trend += sample(f"beta{power}", dist.Uniform(-10, 10)) * data["year"] ** power
    noise = _effects("eps", 0, sample("sigma", dist.Uniform(0, 5)), data["n"])
    sample("C", dist.Poisson(jnp.exp(trend + noise)), obs=data["C"])


ELECTION_GROUPS = {"a": "age", "b": "edu", "c": "age_edu", "d": "state", "e": "region_full"}


def election_predictors(data: Data) -> list[Any]:
    black, female = data["black"], data["female"]
    return [1 + 0 * black, black, female, data["v_prev_full"], female * black]


def election(data: Data) -> None:
    beta = _effects("beta", 0, 100, 5)
    logits = sum(beta[i] * column for i, column in enumerate(election_predictors(data)))
    for name, group in ELECTION_GROUPS.items():
        scale = sample(f"sigma_{name}", dist.Uniform(0, 100))
        logits += _effects(name, 0, scale, data[f"n_{group}"])[data[group] - 1]
    sample("y", dist.Bernoulli(logits=logits), obs=data["y"])


def dogs(data: Data) -> None:
    y = data["y"]
    shocks = jnp.cumsum(y, 1) - y
    escapes = np.arange(data["n_trials"])[None] - shocks
    mean = sample("mu_logit_ab", dist.Logistic(0, 1).expand([2]))
    scales = sample("sigma_logit_ab", dist.HalfNormal(1).expand([2]))
    root = sample("L_logit_ab", dist.LKJCholesky(2, 2))
    z = sample("z", dist.Normal(0, 1).expand([data["n_dogs"], 2]))
    rates = jax.nn.sigmoid(mean[None] + z @ (scales[:, None] * root))
    sample("y", dist.Bernoulli(rates[:, :1] ** shocks * rates[:, 1:] ** escapes), obs=y)


def lsat(data: Data) -> None:
    pattern = jnp.searchsorted(data["culm"], np.arange(data["N"]), side="right")
    difficulty, ability = _effects("alpha", 0, 100, data["T"]), _effects("theta", 0, 1, data["N"])
    logits = sample("beta", dist.HalfNormal(100)) * ability[:, None] - difficulty[None]
    sample("r", dist.Bernoulli(logits=logits), obs=jnp.asarray(data["response"])[pattern])


def loss_curves(data: Data) -> None:
    omega, theta, spread = (sample(x, dist.LogNormal(0, 0.5)) for x in ("omega", "theta", "sd_LR"))
    mean, noise = sample("mu_LR", dist.Normal(0, 0.5)), sample("loss_sd", dist.LogNormal(0, 0.7))
    ratios = sample("LR", dist.LogNormal(mean, spread).expand([data["n_cohort"]]))
    powers = (data["t_value"] / theta) ** omega
    growth = -jnp.expm1(-powers) if data["growthmodel_id"] == 1 else powers / (1 + powers)
    cohort = data["cohort_id"] - 1
    premium = jnp.asarray(data["premium"])[cohort]
    expected = ratios[cohort] * premium * growth[data["t_idx"] - 1]
    sample("loss", dist.Normal(expected, noise * premium), obs=data["loss"])


def observe_captures(counts: Any, chances: dist.Distribution) -> None:
    """An animal that was never caught may not exist."""
    omega = sample("omega", dist.Uniform(0, 1))
    present = jnp.log(omega) + chances.log_prob(counts)
    factor("y", jnp.where(counts > 0, present, jnp.logaddexp(present, jnp.log1p(-omega))).sum())


def varied_captures(data: Data) -> None:
    mean, scale = sample("mean_p", dist.Uniform(0, 1)), sample("sigma", dist.Uniform(0, 5))
    logits = jax.scipy.special.logit(mean) + scale * _effects("eps_raw", 0, 1, data["M"])
    observe_captures(data["y"], dist.Binomial(data["T"], logits=logits))
