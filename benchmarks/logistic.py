"""A seeded logistic regression: 100 coefficients with N(0, 1) priors, and 1,000 rows."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from benchmarks.measures import Answers

DIMENSION, NUM_ROWS = 100, 1000
_FREEDOM, _BATCH = 100, 10_000


@functools.cache
def signed_rows() -> np.ndarray:
    """Each row of the design times its outcome, +1 or -1. Neighbouring columns correlate by 0.5."""
    rng = np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(np.arange(DIMENSION), np.arange(DIMENSION)))
    design = rng.normal(size=(NUM_ROWS, DIMENSION)) @ np.linalg.cholesky(0.5**lags).T
    logits = design @ rng.normal(size=DIMENSION) / np.sqrt(DIMENSION)
    return np.where(rng.uniform(size=NUM_ROWS) < special.expit(logits), 1, -1)[:, None] * design


def density() -> Callable[[jax.Array], jax.Array]:
    rows = signed_rows()

    def logdensity_fn(beta: jax.Array) -> jax.Array:
        return jax.nn.log_sigmoid(jnp.asarray(rows, beta.dtype) @ beta).sum() - beta @ beta / 2

    return logdensity_fn


@functools.cache
def answers(seed: int = 1, num_draws: int = 100_000) -> Answers:
    """Moments by importance sampling from a Student-t at the Laplace fit, recentred twice.

    The score has mean zero, so the mean is taken of beta + covariance @ score, which hardly
    varies on a posterior so near to a Gaussian.
    """
    rng, rows = np.random.default_rng(seed), signed_rows()

    def covariance_at(beta: np.ndarray) -> np.ndarray:
        chances = special.expit(rows @ beta)
        return np.linalg.inv(rows.T * (chances * (1 - chances)) @ rows + np.eye(DIMENSION))

    def score(beta: np.ndarray) -> np.ndarray:
        return special.expit(-beta @ rows.T) @ rows - beta

    def batch(mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, ...]:
        white = rng.normal(size=(_BATCH, DIMENSION))
        white *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (_BATCH, 1)))
        beta = mean + white @ np.linalg.cholesky(covariance).T
        log_p = special.log_expit(beta @ rows.T).sum(axis=1) - (beta**2).sum(axis=1) / 2
        log_q = -(_FREEDOM + DIMENSION) / 2 * np.log1p((white**2).sum(axis=1) / _FREEDOM)
        return log_p - log_q, beta, beta + score(beta) @ covariance

    mean = np.zeros(DIMENSION)
    for _ in range(20):
        mean += covariance_at(mean) @ score(mean)
    for num_batches in (1, 1, -(-num_draws // _BATCH)):
        batches = [batch(mean, covariance_at(mean)) for _ in range(num_batches)]
        log_weights, draws, steadied = map(np.concatenate, zip(*batches, strict=True))
        weights = special.softmax(log_weights)
        mean = weights @ steadied
    return Answers(mean, np.sqrt(weights @ (draws - mean) ** 2))
