"""More everyday models, on simulated data: the kinds that the thirty lack.

Each has the priors and the parametrisation that people write first. They have no exact answers, so
this shows only which warn, how well they mix and what they cost. With --other-form, centred effects
and walks are written non-centred: that is the same posterior, and must have the same evidence.
"""

import functools
import time
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, sample
from scipy import special

from benchmarks import workers
from benchmarks.tables import failures, table
from raptor_jax.interop.numpyro import sample_model

Model = Callable[[bool], None]


def _effects(name: str, mean: jax.Array, scale: jax.Array, count: int, centred: bool) -> jax.Array:
    if centred:
        return sample(name, dist.Normal(mean, scale).expand([count]))
    return deterministic(name, mean + scale * sample(f"{name}_raw", dist.Normal().expand([count])))


def crossed_logistic(centred: bool) -> None:
    """Thirty subjects meet twelve items at four sites."""
    rng, sizes = np.random.default_rng(1), {"subject": 30, "item": 12, "site": 4}
    groups = {name: rng.integers(size, size=600) for name, size in sizes.items()}
    truth = sum(rng.normal(0, 3 / size**0.5, size)[groups[name]] for name, size in sizes.items())
    x = rng.normal(size=600)
    y = rng.random(600) < special.expit(0.4 * truth + x / 2)
    logits = sample("level", dist.Normal(0, 5)) + sample("slope", dist.Normal(0, 5)) * x
    for name, size in sizes.items():
        scale = sample(f"sigma_{name}", dist.HalfCauchy(2.5))
        logits += _effects(name, 0, scale, size, centred)[groups[name]]
    sample("y", dist.Bernoulli(logits=logits), obs=y)


def crossed_normal(centred: bool) -> None:
    """One outcome in each cell, and scales that are uniform up to 100."""
    rng, (row, column) = np.random.default_rng(2), np.indices((5, 8)).reshape(2, -1)
    y = rng.normal(0.4 + rng.normal(0, 0.03, 5)[row] + rng.normal(0, 0.35, 8)[column], 0.22)
    mean = 0
    for name, index in ("row", row), ("column", column):
        level = sample(f"mu_{name}", dist.Normal(0, 10))
        scale = sample(f"sigma_{name}", dist.Uniform(0, 100))
        mean += _effects(name, level, scale, index.max() + 1, centred)[index]
    sample("y", dist.Normal(mean, sample("sigma", dist.Uniform(0, 100))), obs=y)


def item_response(centred: bool) -> None:
    """Two parameters for each of 15 items, and 100 people."""
    rng = np.random.default_rng(3)
    truth = rng.lognormal(0, 0.3, (15, 1)) * (rng.normal(size=(1, 100)) - rng.normal(size=(15, 1)))
    y = rng.random(truth.shape) < special.expit(truth)
    scales = {name: sample(f"sigma_{name}", dist.HalfCauchy(2)) for name in ("theta", "a", "b")}
    ability = _effects("theta", 0, scales["theta"], 100, centred)
    slope = jnp.exp(_effects("log_a", 0, scales["a"], 15, centred))
    difficulty = _effects("b", sample("mu_b", dist.Normal(0, 5)), scales["b"], 15, centred)
    logits = slope[:, None] * (ability[None] - difficulty[:, None])
    sample("y", dist.Bernoulli(logits=logits), obs=y)


def growth_curves(centred: bool) -> None:
    """A line for each of 25 animals, under inverse-gamma variances."""
    rng, age = np.random.default_rng(4), np.linspace(-14, 14, 5)[None]
    y = rng.normal(rng.normal(240, 14, (25, 1)) + rng.normal(6, 0.25, (25, 1)) * age, 6)

    def scale(name: str) -> jax.Array:
        return jnp.sqrt(sample(f"variance_{name}", dist.InverseGamma(0.001, 0.001)))

    level, rate = (
        _effects(name, sample(f"mu_{name}", dist.Normal(0, 1000)), scale(name), 25, is_centred)
        for name, is_centred in (("level", True), ("rate", centred))
    )
    sample("y", dist.Normal(level[:, None] + rate[:, None] * age, scale("y")), obs=y)


def correlated_slopes(centred: bool) -> None:
    """Twenty groups' intercepts and slopes, under an LKJ prior."""
    rng = np.random.default_rng(5)
    x = rng.normal(size=(20, 8))
    y = rng.normal(rng.normal(1, 0.8, (20, 1)) + rng.normal(0.5, 0.25, (20, 1)) * x)
    mean = sample("mean", dist.Normal(0, 5).expand([2]))
    scales = sample("scales", dist.Exponential(1).expand([2]))
    root = scales[:, None] * sample("root", dist.LKJCholesky(2, 2))
    if centred:
        lines = sample("lines", dist.MultivariateNormal(mean, scale_tril=root).expand([20]))
    else:
        raw = sample("lines_raw", dist.Normal().expand([20, 2]))
        lines = deterministic("lines", mean[None] + raw @ root.T)
    noise = sample("sigma", dist.Exponential(1))
    sample("y", dist.Normal(lines[:, :1] + lines[:, 1:] * x, noise), obs=y)


def _walk(name: str, scale: jax.Array, count: int, centred: bool) -> jax.Array:
    if centred:
        return sample(name, dist.GaussianRandomWalk(scale, count))
    return deterministic(name, _effects(f"{name}_steps", 0, scale, count, False).cumsum())


def volatility(centred: bool) -> None:
    """The log deviation of 200 heavy-tailed returns is a random walk."""
    rng = np.random.default_rng(6)
    y = np.exp(rng.normal(0, 0.1, 200).cumsum()) * rng.standard_t(8, 200)
    logs = _walk("logs", sample("sigma", dist.Exponential(10)), 200, centred)
    sample("y", dist.StudentT(sample("nu", dist.Gamma(2, 0.1)), 0, jnp.exp(logs)), obs=y)


def autoregressive_counts(centred: bool) -> None:
    """The log rate of 100 counts is a stationary autoregression."""
    rng, lags = np.random.default_rng(7), np.subtract.outer(np.arange(100), np.arange(100))
    y = rng.poisson(np.exp(1.5 + np.tril(0.85**lags) @ rng.normal(0, 0.25, 100)))
    mean, memory = sample("mean", dist.Normal(0, 5)), sample("memory", dist.Uniform(-1, 1))
    scale = sample("sigma", dist.HalfCauchy(1))
    logs = sample("logs", dist.ImproperUniform(dist.constraints.real, (), (100,)))
    sample("first", dist.Normal(mean, scale / jnp.sqrt(1 - memory**2)), obs=logs[0])
    sample("rest", dist.Normal(mean + memory * (logs[:-1] - mean), scale), obs=logs[1:])
    sample("y", dist.Poisson(jnp.exp(logs)), obs=y)


def trend_and_drift(centred: bool) -> None:
    """A level and a regression coefficient each take a random walk of 80 steps."""
    rng = np.random.default_rng(8)
    x = rng.normal(size=80)
    y = rng.normal(
        rng.normal(0, 0.3, 80).cumsum() + (1 + rng.normal(0, 0.03, 80).cumsum()) * x, 0.5
    )
    level, slope = (
        sample(f"first_{name}", dist.Normal(0, 5))
        + _walk(name, sample(f"sigma_{name}", dist.HalfNormal(1)), 80, centred)
        for name in ("level", "slope")
    )
    sample("y", dist.Normal(level + slope * x, sample("sigma", dist.HalfNormal(1))), obs=y)


def mean_and_variance(centred: bool) -> None:
    """Gaussian processes for both, each in a basis of 20 sines."""
    rng, x = np.random.default_rng(9), np.linspace(-1, 1, 120)
    y = rng.normal(2 * np.sin(6 * x) * np.exp(-2 * x**2), 0.1 + 0.6 * np.exp(-8 * (x - 0.2) ** 2))
    frequencies = np.pi * np.arange(1, 21) / 3
    basis = np.sin(np.outer(x + 1.5, frequencies)) / 1.5**0.5

    def process(name: str) -> jax.Array:
        height = sample(f"height_{name}", dist.FoldedDistribution(dist.StudentT(3, 0, 2.5)))
        length = sample(f"length_{name}", dist.InverseGamma(2, 0.5))
        scales = height * (2.5 * length) ** 0.5 * jnp.exp(-((length * frequencies) ** 2) / 4)
        weights = scales * sample(f"z_{name}", dist.Normal().expand([20]))
        return sample(f"level_{name}", dist.StudentT(3, 0, 2.5)) + basis @ weights

    sample("y", dist.Normal(process("mean"), jnp.exp(process("noise"))), obs=y)


def latent_process(centred: bool) -> None:
    """The log rate of 15 counts is a Gaussian process."""
    rng, x = np.random.default_rng(10), np.linspace(-10, 10, 15)
    y = rng.poisson(np.exp(2.5 + 1.5 * np.sin(x / 3)))
    length, height = sample("length", dist.Gamma(16, 4)), sample("height", dist.HalfNormal(2))
    covariance = height**2 * jnp.exp(-((np.subtract.outer(x, x) / length) ** 2) / 2)
    root = jnp.linalg.cholesky(covariance + 1e-4 * jnp.eye(15))
    sample("y", dist.Poisson(jnp.exp(root @ sample("z", dist.Normal().expand([15])))), obs=y)


_ALL: list[Model] = [
    *(crossed_logistic, crossed_normal, item_response, growth_curves, correlated_slopes),
    *(volatility, autoregressive_counts, trend_and_drift, mean_and_variance, latent_process),
]
MODELS = {model.__name__: model for model in _ALL}


def measure(name: str, centred: bool, seed: int) -> workers.Row:
    warnings.simplefilter("ignore")
    began = time.process_time()
    result = sample_model(seed, functools.partial(MODELS[name], centred), progress=False)
    return {
        "seconds": time.process_time() - began,
        "least effective size": float(np.nanmin(result._mixing.effective_size)),
        "log Z": "{:.3f} ± {:.3f}".format(*result.log_evidence()),
        "first warning": next(iter(result.warnings), None),
    }


def main(argv: list[str] | None = None) -> None:
    parser = workers.parser_for("everyday.simulated", __doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--other-form", action="store_true")
    options = parser.parse_args(argv)
    tasks = [
        {"name": name, "centred": not options.other_form, "seed": seed, "precision": "float64"}
        for name in options.models
        for seed in range(options.seeds)
    ]
    runs = workers.run_tasks("benchmarks.everyday.simulated", tasks, options)
    header = ["name", "seed", "seconds", "least effective size", "log Z", "first warning"]
    rows = ([run[key] for key in header] for run in runs if "failure" not in run)
    print(table("Simulated models", header, rows) + failures(runs, header[:2]), end="")


if __name__ == "__main__":
    main()
