"""Targets whose mass lies along a curve, a surface or a neck."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from raptor_jax.targets.checks import as_key, as_points, as_position, check_dimension
from raptor_jax.targets.quadrature import gauss_legendre
from raptor_jax.targets.target import Answers, Target

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def banana(dimension: int = 5, curvature: float = 0.1) -> Target:
    """The curved density of Craiu and Di Narzo (arXiv:0903.5292, section 3.1), with B = curvature.

        log f(x) = -x1^2 / 200 - (x2 + B x1^2 - 100 B)^2 / 2 - (x3^2 + ... + xd^2) / 2

    It has a single peak. `mode_of` labels its two arms, x1 < 0 and x1 > 0, which weigh 0.5 each.

    Example:
        >>> round(banana().log_evidence, 4)
        6.8973
    """
    check_dimension(dimension, smallest=2)
    curvature = float(curvature)
    if not math.isfinite(curvature):
        raise ValueError(f"curvature must be finite, but got {curvature}. The paper uses 0.1.")

    def ridge(first: Array) -> Array:
        return curvature * (100 - first**2)

    def logdensity_fn(position: ArrayLike) -> Array:
        x = as_position(position, dimension)
        return -0.5 * (x[0] ** 2 / 100 + (x[1] - ridge(x[0])) ** 2 + jnp.sum(x[2:] ** 2))

    def draw(key: Array | int, num_draws: int) -> Array:
        x = jax.random.normal(as_key(key), (num_draws, dimension)).at[:, 0].multiply(10)
        return x.at[:, 1].add(ridge(x[:, 0]))

    def conditional_cdf(first: Array, x: Array) -> Array:
        return ndtr(x[1] - ridge(first)) * ndtr(x[2:]).prod()

    ridge_ends = (100 * curvature, -3500 * curvature)
    others = np.ones(dimension - 2)
    lower = np.array([-60, min(ridge_ends) - 10, *(-10 * others)])
    upper = np.array([60, max(ridge_ends) + 10, *(10 * others)])
    answers = Answers(
        mean=np.zeros(dimension),
        deviation=np.array([10, math.sqrt(1 + 2 * (100 * curvature) ** 2), *others]),
        log_evidence=math.log(10) + dimension * _LOG_ROOT_TWO_PI,
        mode_weights=np.full(2, 0.5),
    )
    cdf = _cdf_given_first(conditional_cdf, 10.0, dimension)
    return Target(logdensity_fn, dimension, (lower, upper), _side, draw, cdf, lambda: answers)


def funnel() -> Target:
    """Neal's funnel: v ~ N(0, 9), then nine x ~ N(0, exp(v)); second arguments are variances.

    The position is (v, x1, ..., x9). There is no box.

    Example:
        >>> float(funnel().deviation[0])
        3.0
    """
    dimension = 10

    def standardize(v: Array, x: Array) -> Array:
        # The cap keeps 0 * inf out of the neck in float32; it acts 53 deviations from the mass.
        return x * jnp.exp(jnp.minimum(-v / 2, 80.0))

    def logdensity_fn(position: ArrayLike) -> Array:
        x = as_position(position, dimension)
        squares = x[0] ** 2 / 9 + jnp.sum(standardize(x[0], x[1:]) ** 2)
        return -0.5 * squares - 4.5 * x[0] - math.log(3) - dimension * _LOG_ROOT_TWO_PI

    def draw(key: Array | int, num_draws: int) -> Array:
        x = jax.random.normal(as_key(key), (num_draws, dimension)).at[:, 0].multiply(3)
        return x.at[:, 1:].multiply(jnp.exp(x[:, :1] / 2))

    def mode_of(draws: ArrayLike) -> np.ndarray:
        return np.zeros(np.shape(draws)[:-1], dtype=int)

    cdf = _cdf_given_first(lambda v, x: ndtr(standardize(v, x[1:])).prod(), 3.0, dimension)
    answers = Answers(np.zeros(dimension), np.array([3] + 9 * [math.exp(9 / 4)]), 0.0, np.ones(1))
    return Target(logdensity_fn, dimension, None, mode_of, draw, cdf, lambda: answers)


def shells(dimension: int = 5) -> Target:
    """Two thin spherical shells on [-6, 6]^d.

        f(x) = sum over c = -3.5 e1, +3.5 e1 of exp(-(|x - c| - 2)^2 / 0.02)

    Example:
        >>> round(shells().log_evidence, 4)
        5.3673
    """
    check_dimension(dimension, smallest=2)

    def logdensity_fn(position: ArrayLike) -> Array:
        x = as_position(position, dimension)
        # The tiny term keeps the gradient finite at a shell's centre.
        across = jnp.sum(x[1:] ** 2) + 1e-20
        left, right = (jnp.sqrt((x[0] - centre) ** 2 + across) for centre in (-3.5, 3.5))
        return jnp.logaddexp(-50 * (left - 2) ** 2, -50 * (right - 2) ** 2)

    # The law of the distance from a shell's centre, on a grid ten deviations either side of it.
    peak = 1 + math.sqrt(1 + 0.01 * (dimension - 1))
    radii, spacing = np.linspace(peak - 1, peak + 1, 4001, retstep=True)
    log_masses = (dimension - 1) * np.log(radii) - 50 * (radii - 2) ** 2
    log_total = np.logaddexp.reduce(log_masses)
    masses = np.exp(log_masses - log_total)

    def draw(key: Array | int, num_draws: int) -> Array:
        radius_key, direction_key, side_key = jax.random.split(as_key(key), 3)
        levels = jax.random.uniform(radius_key, (num_draws,))
        radius = jnp.interp(levels, masses.cumsum() - masses / 2, radii)
        direction = jax.random.normal(direction_key, (num_draws, dimension))
        x = direction * (radius / jnp.linalg.norm(direction, axis=1))[:, None]
        return x.at[:, 0].add(3.5 * jax.random.rademacher(side_key, (num_draws,), x.dtype))

    variances = np.full(dimension, masses @ radii**2 / dimension)
    variances[0] += 3.5**2
    log_sphere = math.log(2) + dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2)
    log_evidence = float(math.log(2 * spacing) + log_sphere + log_total)
    answers = Answers(np.zeros(dimension), np.sqrt(variances), log_evidence, np.full(2, 0.5))
    upper = np.full(dimension, 6.0)
    return Target(logdensity_fn, dimension, (-upper, upper), _side, draw, None, lambda: answers)


def _side(draws: ArrayLike) -> np.ndarray:
    return (np.asarray(draws)[..., 0] > 0).astype(int)


def _cdf_given_first(
    conditional_cdf: Callable[[Array, Array], Array], scale: float, dimension: int
) -> Callable[[ArrayLike], Array]:
    """The joint CDF when x1 ~ N(0, scale^2), from the CDF of the other coordinates given x1."""
    nodes, weights = gauss_legendre(np.linspace(0, 1, 65).tolist(), 16)

    def at_point(x: Array) -> Array:
        width = jnp.clip(x[0] / scale, -6.5, 6.5) + 6.5
        standard = width * nodes.astype(x.dtype) - 6.5
        masses = width * weights.astype(x.dtype) * jnp.exp(-0.5 * standard**2 - _LOG_ROOT_TWO_PI)
        return jnp.sum(masses * jax.vmap(conditional_cdf, (0, None))(scale * standard, x))

    def cdf(points: ArrayLike) -> Array:
        x = as_points(points, dimension)
        values = jax.lax.map(at_point, x.reshape(-1, dimension))
        return values.reshape(x.shape[:-1])

    return cdf
