"""Mixtures of spherical Gaussians."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike
from scipy import special

from raptor_jax.targets.checks import as_key, as_points, as_position, check_dimension
from raptor_jax.targets.target import Answers, Target


def gaussian_mixture(
    separation: float = 3.0, variance_ratio: float = 1.0, weight: float = 0.5, dimension: int = 5
) -> Target:
    """The mixture of Craiu and Di Narzo (arXiv:0903.5292, section 4.2).

        f(x) = xi N(x; -d 1, I) + (1 - xi) N(x; d 1, S I)

    A plane, as many deviations from one mean as from the other, divides the two modes. With no
    separation there is one mode.

    Args:
        separation: the paper's d.
        variance_ratio: the paper's S.
        weight: the paper's xi.
        dimension: the number of coordinates.

    Example:
        >>> gaussian_mixture(weight=0.25).mean.tolist()
        [1.5, 1.5, 1.5, 1.5, 1.5]
    """
    if not (0 <= separation < np.inf and 0 < variance_ratio < np.inf and 0 < weight < 1):
        raise ValueError(
            "gaussian_mixture expects separation >= 0, variance_ratio > 0 and 0 < weight < 1, all "
            f"finite, but got {separation}, {variance_ratio} and {weight}. Change the one that "
            "is out of range."
        )
    half_width = separation + 8 * max(1.0, variance_ratio**0.5)
    return _two_gaussians(weight, separation, (1.0, variance_ratio), dimension, half_width)


def two_scales(dimension: int) -> Target:
    """0.5 N(-1, 0.15 I) + 0.5 N(+1, 0.3 I) on [-5, 5]^d: heating drains the narrow mode.

    Example:
        >>> two_scales(20).mode_weights.round(6).tolist()
        [0.5, 0.5]
    """
    return _two_gaussians(0.5, 1.0, (0.15, 0.3), dimension, half_width=5.0)


def needle() -> Target:
    """0.5 N(-2, 0.09 I) + 0.5 N(+2, I) on [-10, 10]^20: few starts lead to the narrow mode, 0.

    Example:
        >>> int(needle().mode_of(np.full(20, -2.0)))
        0
    """
    return _two_gaussians(0.5, 2.0, (0.09, 1.0), 20, half_width=10.0)


def forty_modes() -> Target:
    """An equal mixture of forty N(m, 0.25 I) on [-50, 50]^2. A draw's mode is the nearest m.

    The means m are the rows of `numpy.random.default_rng(0).uniform(-40, 40, (40, 2))`.

    Example:
        >>> forty_modes().mode_weights.shape
        (40,)
    """
    means = np.random.default_rng(0).uniform(-40, 40, (40, 2))
    weights = np.full(40, 1 / 40)
    return spherical_mixture(weights, means, np.full(40, 0.25), 50.0, nearest_of(means), weights)


def nearest_of(means: np.ndarray) -> Callable[[ArrayLike], np.ndarray]:
    """The function that labels draws by the nearest of these."""
    return lambda draws: (np.asarray(draws, float) @ means.T - (means**2).sum(1) / 2).argmax(-1)


def _two_gaussians(
    weight: float,
    separation: float,
    variances: tuple[float, float],
    dimension: int,
    half_width: float,
) -> Target:
    check_dimension(dimension)
    weights = np.array([weight, 1 - weight])
    centres = np.array([-separation, separation], dtype=float)
    scales = np.sqrt(variances)
    cut = centres @ scales[::-1] / scales.sum() if separation > 0 else np.inf
    below = weights @ special.ndtr((cut - centres) * np.sqrt(dimension) / scales)
    mode_weights = np.array([below, 1 - below] if separation > 0 else [1.0])

    def mode_of(draws: ArrayLike) -> np.ndarray:
        return (np.asarray(draws).mean(axis=-1) > cut).astype(int)

    means = np.outer(centres, np.ones(dimension))
    return spherical_mixture(weights, means, scales**2, half_width, mode_of, mode_weights)


def spherical_mixture(
    weights: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
    half_width: float,
    mode_of: Callable[[ArrayLike], np.ndarray],
    mode_weights: np.ndarray,
) -> Target:
    dimension = means.shape[1]
    scales = np.sqrt(variances)
    log_peaks = np.log(weights) - dimension / 2 * np.log(2 * np.pi * variances)

    def logdensity_fn(position: ArrayLike) -> Array:
        x = as_position(position, dimension)
        squares = jnp.sum((x[None] - means.astype(x.dtype)) ** 2, axis=1)
        terms = log_peaks.astype(x.dtype) - squares * (0.5 / variances).astype(x.dtype)
        return jnp.logaddexp(terms[0], terms[1]) if len(weights) == 2 else jax.nn.logsumexp(terms)

    def draw(key: Array | int, num_draws: int) -> Array:
        label_key, noise_key = jax.random.split(as_key(key))
        labels = jax.random.choice(label_key, len(weights), (num_draws,), p=jnp.asarray(weights))
        noise = jax.random.normal(noise_key, (num_draws, dimension))
        return jnp.asarray(means)[labels] + jnp.asarray(scales)[labels, None] * noise

    def cdf(points: ArrayLike) -> Array:
        x = as_points(points, dimension)
        offsets = x.reshape(-1, 1, dimension) - means[None].astype(x.dtype)
        each = ndtr(offsets / scales[None, :, None].astype(x.dtype)).prod(axis=-1)
        return jnp.sum(each * weights[None].astype(x.dtype), axis=-1).reshape(x.shape[:-1])

    mean = weights @ means
    deviation = np.sqrt(weights @ (variances[:, None] + (means - mean) ** 2))
    upper = np.full(dimension, float(half_width))
    answers = Answers(mean, deviation, 0.0, mode_weights)
    return Target(logdensity_fn, dimension, (-upper, upper), mode_of, draw, cdf, lambda: answers)
