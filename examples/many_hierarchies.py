"""256 centred hierarchies, fitted by one program and checked against quadrature.

    python examples/many_hierarchies.py [--quick]

Each data set is eight schools drawn from the model's own prior. The effects are written as they are
thought of, about their mean, so each posterior is a funnel. The sampler straightens it.
"""

import argparse

import jax
import numpy as np
from jax.scipy.stats import cauchy, norm
from scipy import special, stats

import raptor_jax as rj

ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])  # of Rubin's (1981) schools
LEVELS = np.array([0.05, 0.5, 0.95])


def logdensity_fn(x: dict[str, jax.Array], scores: jax.Array) -> jax.Array:
    priors = norm.logpdf(x["mu"], 0, 5) + cauchy.logpdf(x["tau"], 0, 5) + np.log(2)
    effects = norm.logpdf(x["theta"], x["mu"], x["tau"])
    return priors + (effects + norm.logpdf(scores, x["theta"], ERRORS)).sum()


def fit(key: jax.Array, scores: jax.Array) -> rj.Result:
    position, bounds = {"mu": 0.0, "tau": 1.0, "theta": np.zeros(8)}, ({"tau": 0}, None)
    sizes = {"num_chains": 32, "num_draws": 256}
    return rj.sample(key, logdensity_fn, position, bounds=bounds, args=(scores,), **sizes)


fit_all = jax.jit(jax.vmap(fit))


def quadrature(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each data set's log evidence and quantiles of tau. Given tau, the scores are normal."""
    logs, step = np.linspace(-15, 12, 4000, retstep=True)
    laws = (stats.multivariate_normal(cov=25 + np.diag(ERRORS**2 + np.exp(2 * x))) for x in logs)
    heights = np.array([law.logpdf(scores) for law in laws]).T
    heights += stats.halfcauchy.logpdf(np.exp(logs), scale=5) + logs
    shares = special.softmax(heights, 1).cumsum(1)
    quantiles = [np.interp(LEVELS, row, logs + step / 2) for row in shares]
    return special.logsumexp(heights, 1, step), np.exp(quantiles)


def main(is_quick: bool = False) -> tuple[rj.Result, np.ndarray, np.ndarray]:
    generator, count = np.random.default_rng(0), 16 if is_quick else 256
    mu, tau = generator.normal(0, 5, (count, 1)), abs(5 * generator.standard_cauchy((count, 1)))
    scores = generator.normal(generator.normal(mu, tau, (count, 8)), ERRORS)
    results = fit_all(jax.random.split(jax.random.key(0), count), scores)

    exact, quantiles = quadrature(scores)
    value, error = map(np.asarray, results.log_evidence())
    shares = (np.asarray(results.draws["tau"])[..., None] < quantiles[:, None, None]).mean((1, 2))
    print(f"{count} fits, with {results.draws['tau'][0].size:,} draws each")
    print(f"Largest error in the log evidence: {abs(value - exact).max():.3f}")
    is_covered = np.isfinite(error) & (abs(value - exact) < 2 * error)
    print(f"Within two of their own errors: {is_covered.sum()} of {count}")
    for level, row in zip(LEVELS, shares.T, strict=True):
        print(f"Draws below tau's exact {level:.0%} point: {row.min():.1%} to {row.max():.1%}")
    print("Warnings:", *results.warnings or ["none"], sep="\n  ")
    return results, exact, quantiles


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fit many centred hierarchies under jax.vmap.")
    parser.add_argument("--quick", action="store_true", help="fit 16 data sets")
    main(parser.parse_args().quick)
