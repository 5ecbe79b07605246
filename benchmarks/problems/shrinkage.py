"""A regression under the regularised horseshoe, as Piironen and Vehtari (2017) write it.

Of 20 simulated predictors the first two are nearly collinear, so either may carry their effect.
Given the scales the coefficients are Gaussian, and the answers come from importance sampling of the
scales alone.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, gamma, norm
from scipy import special, stats

from benchmarks import criteria
from benchmarks.case import Case
from benchmarks.measures import Answers

NUM_ROWS, NUM_PREDICTORS, GLOBAL_SCALE, SLAB = 60, 20, 0.05, (2.0, 8.0)
"""The slab's variance is inverse gamma, with that shape and scale."""
_BINS, _BATCH, _ROUNDS, _BATCHES = 32, 20_000, 10, 20
_CLIPPED = 300  # of the largest weights, while learning, so that no few draws decide the proposal


@functools.cache
def _data() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(NUM_ROWS, NUM_PREDICTORS))
    design[:, 1] = design[:, 0] + 0.1 * design[:, 1]
    return design, rng.normal(design[:, :4] @ [1, 1, -1, 0.4])


def _deviations(local: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Of the coefficients. `shared` is the global scale, the slab's variance and the noise."""
    return ((local * shared[..., :1]) ** -2 + 1 / shared[..., 1:2]) ** -0.5


def horseshoe() -> Case:
    """Its quantities are whether the first coefficient is above the second, and the first four."""
    design, y = _data()

    def logdensity_fn(x: dict[str, jax.Array]) -> jax.Array:
        (overall, slab, noise), beta = x["shared"], x["z"] * _deviations(x["local"], x["shared"])
        priors = cauchy.logpdf(overall, 0, GLOBAL_SCALE) + norm.logpdf(noise, 0, 2)
        priors += gamma.logpdf(1 / slab, SLAB[0], scale=1 / SLAB[1]) - 2 * jnp.log(slab)
        priors += (norm.logpdf(x["z"]) + cauchy.logpdf(x["local"]) + np.log(2)).sum()
        return priors + 2 * np.log(2) + norm.logpdf(y, design @ beta, noise).sum()

    def quantities(draws: dict[str, np.ndarray]) -> np.ndarray:
        return _judged(draws["z"] * _deviations(draws["local"], draws["shared"]))

    position = {"z": np.zeros(NUM_PREDICTORS), "local": np.ones(NUM_PREDICTORS)}
    return Case(
        logdensity_fn,
        _answers,
        position | {"shared": np.ones(3)},
        ({"local": 0, "shared": 0}, None),
        quantities=quantities,
        limits=criteria.MOMENTS | {"evidence": criteria.EXACT["evidence"]},
    )


def _judged(beta: np.ndarray) -> np.ndarray:
    return np.column_stack([beta[:, 0] > beta[:, 1], beta[:, :4]])


def _weighted(rng: np.random.Generator, chances: np.ndarray) -> tuple[np.ndarray, ...]:
    """Bins of the scales' prior quantiles, drawn by these chances; log weights; coefficients."""
    design, y = _data()
    bins = np.column_stack([rng.choice(_BINS, _BATCH, p=row) for row in chances])
    edges = special.expit(np.r_[-np.inf, np.linspace(-8, 8, _BINS - 1), np.inf])
    cube = rng.uniform(edges[bins], edges[bins + 1])
    laws = (
        stats.halfcauchy(0, GLOBAL_SCALE),
        stats.invgamma(SLAB[0], 0, SLAB[1]),
        stats.halfnorm(0, 2),
    )
    shared = np.column_stack([law.ppf(column) for law, column in zip(laws, cube.T, strict=False)])
    deviations, noise = _deviations(stats.halfcauchy.ppf(cube[:, 3:]), shared), shared[:, 2:]

    units = deviations / noise
    precision = design.T @ design * units[:, None] * units[..., None] + np.eye(NUM_PREDICTORS)
    root = np.linalg.cholesky(precision)
    pull = np.linalg.solve(root, (units * (design.T @ y) / noise)[..., None])
    z = np.linalg.solve(root.mT, pull + rng.normal(size=pull.shape))[..., 0]
    logs = (pull**2).sum((1, 2)) / 2 - np.log(np.einsum("nii->ni", root)).sum(1)
    logs += stats.norm.logpdf(y, 0, noise).sum(1)
    logs += np.log(np.diff(edges)[bins] / np.take_along_axis(chances.T, bins, 0)).sum(1)
    return bins, logs, z * deviations


@functools.cache
def _answers() -> Answers:
    """The proposal is a product of histograms, each learned from the weights."""
    rng = np.random.default_rng(0)
    first = stats.logistic.pdf(np.linspace(-8, 8, _BINS), scale=1.3)
    chances = np.tile(first / first.sum(), (NUM_PREDICTORS + 3, 1))
    for _ in range(_ROUNDS):
        bins, logs, _ = _weighted(rng, chances)
        shares = special.softmax(np.minimum(logs, np.sort(logs)[-_CLIPPED]))
        chances = 0.3 * chances + 0.7 * np.array([np.bincount(x, shares, _BINS) for x in bins.T])
    batches = (_weighted(rng, chances)[1:] for _ in range(_BATCHES))
    logs, beta = map(np.concatenate, zip(*batches, strict=True))
    shares, values = special.softmax(logs), _judged(beta)
    mean, error = shares @ values, float(np.linalg.norm(shares))
    log_z = float(special.logsumexp(logs) - np.log(len(logs)))
    deviation = np.sqrt(shares @ (values - mean) ** 2)
    return Answers(mean, deviation, None, log_z, error, mean_error=error)
