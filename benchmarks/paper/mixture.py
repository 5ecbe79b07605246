"""Table 1: the Gaussian mixture."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import raptor_jax as rj
from benchmarks.paper.study import (
    Report,
    Settings,
    build_sampler,
    compare,
    compared,
    estimate,
    replicate,
    table,
)
from raptor_jax.diagnostics import accuracy

NUM_REPLICATIONS, NUM_CHAINS, NUM_STEPS, BURN_IN = 200, 10, 10_000, 5_000
REGION_FNS = {"RAPT": lambda x: x[0] + x[1] > 0, "RAPT2": lambda x: x[0] + x[1] > 2}
# For each (d, S): the acceptance rate and the mean squared error.
PUBLISHED = {
    (3, 1): {
        "RAPTOR": ("0.2485", "0.0813"),
        "RAPT": ("0.2477", "0.1239"),
        "RAPT2": ("0.2430", "0.1309"),
        "AM": ("0.0937", "0.1671"),
    },
    (0, 4): {
        "RAPTOR": ("0.3092", "0.001888"),
        "RAPT": ("0.2747", "0.002410"),
        "RAPT2": ("0.2687", "0.003346"),
        "AM": ("0.2739", "0.005837"),
    },
}


def run_once(key: Array, name: str, separation: float, ratio: float, settings: Settings) -> Array:
    """The acceptance rate, and the squared error and bias averaged over coordinates."""
    target = rj.targets.gaussian_mixture(separation, ratio)
    sampler = build_sampler(name, target, REGION_FNS)
    means = separation * np.outer([-1, 1], np.ones(5))
    covariances = np.array([np.eye(5), ratio * np.eye(5)])
    mixture = rj.Mixture(np.full(2, 0.5), 1.5 * means, 0.5 * covariances)

    start_key, run_key = jax.random.split(key)
    starts = jax.random.uniform(start_key, (NUM_CHAINS, 5), minval=-2, maxval=2)
    state = sampler.init(run_key, starts, mixture, global_covariance=5 * covariances[1])
    _, trace = rj.run(sampler, state, NUM_STEPS, adapt_every=settings.adapt_every)
    draws, mean = trace.position[:, BURN_IN:], jnp.asarray(target.mean)
    return jnp.array(
        [
            accuracy.acceptance_rate(trace.is_accepted[:, BURN_IN:]),
            accuracy.squared_error(draws, mean).mean(),
            accuracy.bias(draws, mean).mean(),
        ]
    )


def study(key: Array, settings: Settings) -> Report:
    count = settings.replications(NUM_REPLICATIONS)
    text, arrays = "", {}
    for (separation, ratio), published in PUBLISHED.items():
        rows = []
        for name in settings.samplers:
            run = partial(
                run_once, name=name, separation=separation, ratio=ratio, settings=settings
            )
            ours = arrays[f"{name}_d{separation}_S{ratio}"] = replicate(run, key, count)
            median = f"{np.median(ours[:, 1]):.2g}"
            cells = compare(published[name], ours[:, :2])
            rows.append([name, *cells, median, estimate(ours[:, 2])])
        title = f"Table 1, d = {separation} and S = {ratio}, {count} replications:"
        header = ["sampler", *compared("acceptance rate", "MSE"), "median squared error", "bias"]
        text += table(title, header, rows)
    return Report(text, arrays)
