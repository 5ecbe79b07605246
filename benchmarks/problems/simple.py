"""Targets in closed form, on which the table of modes must be right as well as the draws."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import optimize, stats

from benchmarks import criteria
from benchmarks.case import Case
from benchmarks.measures import Answers
from examples import demo as example


def demo() -> Case:
    """The four modes of examples/demo.py, from the origin."""
    weights, bends, slopes = example.WEIGHTS, example.BENDS, example.SLOPES
    wide, thin = example.SCALES.T
    means = example.CENTRES + np.outer(bends * wide**2, [0, 1])
    upward = thin**2 + (slopes * wide) ** 2 + 2 * (bends * wide**2) ** 2
    mean = weights @ means
    deviation = np.sqrt(weights @ (np.column_stack([wide**2, upward]) + (means - mean) ** 2))
    answers = Answers(mean, deviation, weights, 0.0, mode_means=means)

    def mode_of(draws: np.ndarray) -> np.ndarray:
        across, up = np.moveaxis(draws[:, None] - example.CENTRES, -1, 0)
        up = up - slopes * across - bends * across**2
        squares = (across / wide) ** 2 + (up / thin) ** 2
        return np.argmax(np.log(weights / wide / thin) - squares / 2, axis=1)

    judged = {"mode_of": mode_of, "groupings": [range(4)], "limits": criteria.TABLE}
    return Case(example.logdensity_fn, lambda: answers, np.zeros(2), **judged)


def valley() -> Case:
    """0.7 N(0, 1) + 0.3 N(8, 3^2), from the origin. The modes meet where the density is least."""
    shares, centres, scales = np.array([0.7, 0.3]), np.array([0.0, 8.0]), np.array([1.0, 3.0])

    def logdensity_fn(x: jax.Array) -> jax.Array:
        narrow, wide = norm.logpdf(x[0]), norm.logpdf((x[0] - 8) / 3) - math.log(3)
        return jnp.logaddexp(math.log(0.7) + narrow, math.log(0.3) + wide)

    parts = stats.norm(centres, scales)
    border = optimize.brentq(lambda x: shares @ (parts.pdf(x) * (centres - x) / scales**2), 1, 6)
    below, mean = shares @ parts.cdf(border), shares @ centres
    moment = shares @ (centres * parts.cdf(border) - scales**2 * parts.pdf(border))
    answers = Answers(
        mean=np.array([mean]),
        deviation=np.sqrt([shares @ (scales**2 + (centres - mean) ** 2)]),
        mode_weights=np.array([below, 1 - below]),
        log_evidence=0.0,
        mode_means=np.array([[moment / below], [(mean - moment) / (1 - below)]]),
    )
    return Case(
        logdensity_fn,
        lambda: answers,
        np.zeros(1),
        mode_of=lambda draws: (draws[:, 0] > border).astype(int),
        groupings=[range(2)],
        limits=criteria.TABLE,
    )


def twisted(dimension: int = 40) -> Case:
    """Independent pairs x ~ N(0, 1) and y ~ N(x^2 / 2, 1 / 4): one mode, bent in every plane."""

    def logdensity_fn(x: jax.Array) -> jax.Array:
        return (norm.logpdf(x[::2]) + norm.logpdf(x[1::2], x[::2] ** 2 / 2, 0.5)).sum()

    mean, deviation = (np.resize(pair, dimension) for pair in ([0, 0.5], [1, 0.75**0.5]))
    answers = Answers(mean, deviation, None, 0.0)
    judged = {"groupings": [[0]], "limits": criteria.MOMENTS}
    return Case(logdensity_fn, lambda: answers, np.zeros(dimension), **judged)
