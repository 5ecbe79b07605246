"""Walls, ripples, slivers and a spike: shapes that mislead a search, each with exact answers."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

from benchmarks.case import Case
from benchmarks.measures import LEVELS, Answers


def simplex() -> Case:
    """Flat where the sum is below one, on [0, 1]^5. Each coordinate is Beta(1, 5)."""
    return _flat(lambda x: x.sum() < 1, np.ones(5))


def ordered() -> Case:
    """Flat where the coordinates ascend, on [0, 1]^8. The kth is Beta(k, 9 - k)."""
    return _flat(lambda x: jnp.all(x[:-1] < x[1:]), np.arange(1, 9))


def _flat(is_inside: Callable[[jax.Array], jax.Array], shapes: np.ndarray) -> Case:
    """Uniform on a simplex of volume 1 / d! in the unit cube, whose marginals are betas."""
    dimension = len(shapes)
    law = stats.beta(shapes, dimension + 1 - shapes)
    answers = Answers(
        law.mean(),
        law.std(),
        log_evidence=-math.lgamma(dimension + 1),
        quantiles=law.ppf(LEVELS[:, None]),
    )
    return Case(
        lambda x: jnp.where(is_inside(x), jnp.zeros((), x.dtype), -jnp.inf),
        lambda: answers,
        bounds=(np.zeros(dimension), np.ones(dimension)),
        groupings=[[0]],
    )


def ripples() -> Case:
    """N(0, I) times exp(0.4 sum of cos(6 x)), on [-6, 6]^6.

    It has 5^6 peaks with shallow valleys between them, so the count of modes is not judged.
    """

    def logdensity_fn(x: jax.Array) -> jax.Array:
        return jnp.sum(0.4 * jnp.cos(6 * x) - x**2 / 2) - 3 * math.log(2 * math.pi)

    grid, ones = np.linspace(-6, 6, 12_001), np.ones(6)
    density = stats.norm.pdf(grid) * np.exp(0.4 * np.cos(6 * grid))
    masses = integrate.cumulative_trapezoid(density, grid, initial=0)
    answers = Answers(
        mean=0 * ones,
        deviation=np.sqrt(np.average(grid**2, weights=density)) * ones,
        log_evidence=6 * math.log(masses[-1]),
        quantiles=np.outer(np.interp(LEVELS, masses / masses[-1], grid), ones),
    )
    return Case(logdensity_fn, lambda: answers, bounds=(-6 * ones, 6 * ones))


def slivers() -> Case:
    """Ten equal Gaussians on [-12, 12]^6, freely rotated, with deviations from 0.001 to 1."""
    rng, count, scales = np.random.default_rng(0), 10, np.logspace(-3, 0, 6)
    means = rng.uniform(-6, 6, (count, 6))
    roots = np.linalg.qr(rng.normal(size=(count, 6, 6)))[0] * scales
    whitening = np.linalg.inv(roots)

    def logdensity_fn(x: jax.Array) -> jax.Array:
        offsets = x[None] - means.astype(x.dtype)
        z = jnp.einsum("kij,kj->ki", whitening.astype(x.dtype), offsets, precision="highest")
        return jax.nn.logsumexp(-jnp.sum(z**2, axis=1) / 2)

    def mode_of(draws: np.ndarray) -> np.ndarray:
        return np.sum(((draws[None] - means[:, None]) @ whitening.mT) ** 2, axis=2).argmin(0)

    answers = Answers(
        mean=means.mean(0),
        deviation=np.sqrt(means.var(0) + (roots**2).sum(2).mean(0)),
        mode_weights=np.full(count, 1 / count),
        log_evidence=math.log(count * (2 * math.pi) ** 3 * scales.prod()),
    )
    box = np.full(6, -12.0), np.full(6, 12.0)
    return Case(
        logdensity_fn, lambda: answers, None, box, mode_of=mode_of, groupings=[range(count)]
    )


def spike() -> Case:
    """0.5 N(0, I) + 0.5 N(e1 / 2, 0.05^2 I), on [-6, 6]^5.

    Label 1 is a ball around the spike. Hardly any valley parts the spike from the wide peak, so
    the count of modes is not judged.
    """
    centre, scale, radius = np.eye(5)[0] / 2, 0.05, 0.3
    constant = math.log(0.5) - 2.5 * math.log(2 * math.pi)

    def logdensity_fn(x: jax.Array) -> jax.Array:
        narrow = -jnp.sum((x - centre.astype(x.dtype)) ** 2) / (2 * scale**2) - 5 * math.log(scale)
        return jnp.logaddexp(-jnp.sum(x**2) / 2, narrow) + constant

    grid = np.linspace(-6, 6, 12_001)
    cdfs = (stats.norm.cdf(grid) + stats.norm.cdf(grid, centre[:, None], scale)) / 2
    near = (stats.chi.cdf(radius / scale, 5) + stats.ncx2.cdf(radius**2, 5, centre @ centre)) / 2
    answers = Answers(
        mean=centre / 2,
        deviation=np.sqrt((1 + scale**2) / 2 + centre**2 / 4),
        mode_weights=np.array([1 - near, near]),
        log_evidence=0.0,
        quantiles=np.column_stack([np.interp(LEVELS, cdf, grid) for cdf in cdfs]),
    )
    return Case(
        logdensity_fn,
        lambda: answers,
        bounds=(np.full(5, -6.0), np.full(5, 6.0)),
        mode_of=lambda draws: (np.linalg.norm(draws - centre, axis=1) < radius).astype(int),
    )
