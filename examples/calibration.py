"""Simulation-based calibration (Talts and others, 2018) of a posterior with two modes.

    python examples/calibration.py [--quick] [--plot FILE]

Draw parameters from the prior and data from the model, and fit each data set. If the fits are
right, the true value's rank among the draws is uniform. All the fits are one `jax.vmap`.

A detector reads the square of a signal with unknown noise. A strong signal gives two modes far
apart, and a weak one a single bent mode. The log density is ranked too, since it sees both
parameters at once.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import raptor_jax as rj

NAMES = "signal", "log noise", "log density"
PRIOR_MEAN, PRIOR_DEVIATION = np.array([1.0, 0.0]), np.array([2.0, 0.5])
NUM_READINGS, NUM_CHAINS, NUM_BINS = 5, 31, 16


def logdensity_fn(x: jax.Array, readings: jax.Array) -> jax.Array:
    prior = norm.logpdf(x, PRIOR_MEAN, PRIOR_DEVIATION).sum()
    return prior + norm.logpdf(readings, x[0] ** 2, jnp.exp(x[1])).sum()


def simulate(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(seed)
    truths = generator.normal(PRIOR_MEAN, PRIOR_DEVIATION, (count, 2))
    noise = generator.normal(size=(count, NUM_READINGS))
    return truths, truths[:, :1] ** 2 + np.exp(truths[:, 1:]) * noise


def fit(key: jax.Array, readings: jax.Array) -> rj.Result:
    sizes = {"num_components": 4, "num_chains": NUM_CHAINS, "num_draws": 64}
    return rj.sample(key, logdensity_fn, PRIOR_MEAN, args=(readings,), progress=False, **sizes)


fit_all = jax.jit(jax.vmap(fit))


def ranks_of(results: rj.Result, truths: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Among the chains' last draws, which are independent: (fit, quantity), from 0 to 31."""
    drawn = np.dstack([results.draws[:, :, -1], results.logdensity[:, :, -1]])
    true = np.column_stack([truths, jax.vmap(logdensity_fn)(truths, readings)])
    return (drawn < true[:, None]).sum(1)


def counts_of(ranks: np.ndarray) -> np.ndarray:
    bins = ranks * NUM_BINS // (NUM_CHAINS + 1)
    return np.array([np.bincount(column, minlength=NUM_BINS) for column in bins.T])


def plot(counts: np.ndarray, path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(9, 2.6), sharey=True, layout="constrained")
    band = stats.binom(counts[0].sum(), 1 / NUM_BINS).interval(0.99)
    for ax, name, row in zip(axes, NAMES, counts, strict=True):
        ax.axhspan(*band, color="0.88", label="99 % band")
        ax.stairs(row, np.linspace(0, NUM_CHAINS + 1, NUM_BINS + 1), linewidth=2, baseline=None)
        ax.set(xlabel=f"rank of the true {name}", xlim=(0, NUM_CHAINS + 1), ylim=(0, 1.4 * band[1]))
    axes[0].set_ylabel("data sets")
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=110)


def main(count: int = 1000, path: str | None = None) -> np.ndarray:
    truths, readings = simulate(count)
    results = fit_all(jax.random.split(jax.random.key(0), count), readings)
    counts = counts_of(ranks_of(results, truths, readings))
    for name, chance in zip(NAMES, stats.chisquare(counts, axis=1).pvalue, strict=True):
        print(f"Ranks of the {name} in {count:,} fits: p = {chance:.2f} for a uniform law")
    print("Warnings:", *results.warnings[:5] or ["none"], sep="\n  ")
    if path:
        plot(counts, path)
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Check calibration on simulated data sets.")
    parser.add_argument("--quick", action="store_true", help="fit 80 data sets, and not 1,000")
    parser.add_argument("--plot", metavar="FILE", help="save histograms of the ranks")
    options = parser.parse_args()
    main(80 if options.quick else 1000, options.plot)
