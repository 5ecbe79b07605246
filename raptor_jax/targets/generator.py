"""A seeded generator of multimodal targets with exact answers."""

import math
from itertools import combinations
from numbers import Integral
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from raptor_jax.targets.checks import as_key, as_position
from raptor_jax.targets.target import Answers, Target


class _Shape(NamedTuple):
    """A mode's law: x = origin + factor z, with z = sinh((asinh(g) + skew) / tail).

    The coordinates of g are independent: Student-t if `is_student`, and otherwise normal. The
    fields of several modes stack on a leading axis.
    """

    origin: np.ndarray  # (d,)
    factor: np.ndarray  # (d, d)
    skew: np.ndarray  # (d,)
    tail: np.ndarray  # (1,)
    freedom: np.ndarray  # (1,)
    is_student: np.ndarray  # (1,)


def random_target(seed: int, *, mixed_tails: bool = False) -> Target:
    """A random mixture of separated, rotated and skewed modes. One seed gives one target.

    Each mode is an affine image of independent sinh-arcsinh variables (Jones and Pewsey, 2009),
    z = sinh((asinh(g) + skew) / tail), where g is normal or Student-t.

    | feature | range |
    |---|---|
    | dimension | 2 to 30, log-uniform |
    | modes | 1 to 6, heaviest first; weights down to 0.01 |
    | a mode's size | 0.5 to 2, with a covariance of condition number 1 to 100, freely rotated |
    | a mode's tails | normal, lighter, heavier, or Student-t with 6 to 12 degrees of freedom |
    | a mode's skew | none, or up to 0.6 on each axis |
    | gap between the closest two modes | 5 to 8 times the sum of their deviations along it |
    | each coordinate's unit | 0.1 to 10 |
    | log evidence | -50 to 50 |

    The modes share one kind of tail, each with its own parameters. With `mixed_tails` each draws
    its own kind. A Student-t mode then outweighs the others everywhere but close to them, which in
    many dimensions leaves them basins too small for any search to touch.

    `mode_of` gives the mode with the highest density. The answers ignore the mass outside the box
    and the overlap between modes, each of the order of 1e-4 or less.

    Example:
        >>> target = random_target(0)
        >>> target.draw(jax.random.key(0), 3).shape == (3, target.dimension)
        True
    """
    if not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"seed must be a whole number >= 0, but got {seed!r}. Try seed=0.")
    rng = np.random.default_rng(seed)
    dimension = int(_log_uniform(rng, 2, 31))
    weights = _random_weights(rng, int(rng.integers(1, 7)))
    kinds = rng.integers(4, size=len(weights))
    kinds = kinds if mixed_tails else np.full_like(kinds, kinds[0])
    centred, roots = zip(*(_random_shape(rng, dimension, kind) for kind in kinds), strict=True)
    shapes = _Shape(*map(np.stack, zip(*centred, strict=True)))

    units = _log_uniform(rng, 0.1, 10, dimension)
    means = units * (_separated_means(rng, roots) + rng.uniform(-10, 10, dimension))
    deviations = units * np.linalg.norm(roots, axis=-1)
    shapes = shapes._replace(
        origin=means + units * shapes.origin, factor=units[:, None] * shapes.factor
    )

    # Margins differ from side to side, so the centre of the box tells nothing.
    reach = np.where(shapes.is_student | (shapes.tail < 1), 16, 8) * deviations
    lower = (means - reach * rng.uniform(1, 1.5, dimension)).min(axis=0)
    upper = (means + reach * rng.uniform(1, 1.5, dimension)).max(axis=0)
    log_evidence = float(rng.uniform(-50, 50))

    inverses = np.linalg.inv(shapes.factor)
    log_constants = np.log(weights) + log_evidence - np.linalg.slogdet(shapes.factor)[1]
    log_constants += dimension * (np.log(shapes.tail) + _log_base_peak(shapes))[:, 0]

    def log_terms(xp: ModuleType, z: Any) -> Any:
        """Each mode's weighted log density, (n, modes), from z (n, modes, d); `xp` is the NumPy."""
        skew, tail, freedom = (
            value[None].astype(z.dtype) for value in (shapes.skew, shapes.tail, shapes.freedom)
        )
        # The clip keeps sinh squared finite in float32, over 1e10 deviations out.
        angle = xp.clip(tail * xp.arcsinh(z) - skew, -40, 40)
        square = xp.sinh(angle) ** 2
        base = xp.where(shapes.is_student[None], (freedom + 1) * xp.log1p(square / freedom), square)
        each = 0.5 * (xp.log1p(square) - xp.log1p(z**2) - base)
        return log_constants[None].astype(z.dtype) + each.sum(axis=-1)

    def logdensity_fn(position: ArrayLike) -> Array:
        x = as_position(position, dimension)
        offsets = x[None] - shapes.origin.astype(x.dtype)
        z = jnp.einsum("kij,kj->ki", inverses.astype(x.dtype), offsets, precision="highest")
        return jax.nn.logsumexp(log_terms(jnp, z[None]))

    def mode_of(draws: ArrayLike) -> np.ndarray:
        flat = np.asarray(draws, dtype=float).reshape(-1, dimension)
        labels = np.zeros(len(flat), dtype=int)
        for start in range(0, len(flat), 4096):
            block = slice(start, start + 4096)
            z = (flat[None, block] - shapes.origin[:, None]) @ inverses.swapaxes(1, 2)
            labels[block] = log_terms(np, z.swapaxes(0, 1)).argmax(axis=-1)
        return labels.reshape(np.shape(draws)[:-1])

    def draw(key: Array | int, num_draws: int) -> Array:
        label_key, normal_key, scale_key = jax.random.split(as_key(key), 3)
        labels = jax.random.choice(label_key, len(weights), (num_draws,), p=jnp.asarray(weights))
        origin, skew, tail, freedom, is_student = (
            jnp.asarray(value)[labels]
            for value in (
                shapes.origin,
                shapes.skew,
                shapes.tail,
                shapes.freedom,
                shapes.is_student,
            )
        )
        g = jax.random.normal(normal_key, (num_draws, dimension))
        if shapes.is_student.any():
            # A chi-square with 2m degrees of freedom is twice the sum of m exponentials.
            waits = jax.random.exponential(scale_key, (num_draws, dimension, 6))
            used = jnp.arange(6)[None, None] < freedom[..., None] / 2
            g = jnp.where(is_student, g * jnp.sqrt(freedom / (2 * waits.sum(-1, where=used))), g)
        z = jnp.sinh((jnp.arcsinh(g) + skew) / tail)
        images = jnp.einsum("kij,nj->nki", jnp.asarray(shapes.factor), z, precision="highest")
        return origin + images[jnp.arange(num_draws), labels]

    mean = weights @ means
    deviation = np.sqrt(weights @ (deviations**2 + (means - mean) ** 2))
    answers = Answers(mean, deviation, log_evidence, weights, means)
    return Target(logdensity_fn, dimension, (lower, upper), mode_of, draw, None, lambda: answers)


def _log_uniform(rng: np.random.Generator, low: float, high: float, size: Any = ()) -> np.ndarray:
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def _random_weights(rng: np.random.Generator, num_modes: int) -> np.ndarray:
    """Descending weights of at least 0.01; a quarter of the time the last is exactly that."""
    shares = np.sort(rng.exponential(size=num_modes))[::-1]
    if num_modes > 1 and rng.uniform() < 0.25:
        shares[-1] = 0
    return 0.01 + (1 - 0.01 * num_modes) * shares / shares.sum()


def _random_shape(rng: np.random.Generator, dimension: int, kind: int) -> tuple[_Shape, np.ndarray]:
    """A mode with mean zero, and a square root of its covariance."""
    tail = [1.0, rng.uniform(1.1, 1.5), rng.uniform(0.7, 0.9), 1.0][kind]
    shape = _Shape(
        origin=np.zeros(dimension),
        factor=np.eye(dimension),
        skew=rng.integers(2) * rng.uniform(-0.6, 0.6, dimension),
        tail=np.array([tail]),
        freedom=2.0 * rng.integers(3, 7, size=1),
        is_student=np.array([kind == 3]),
    )
    levels = np.concatenate([[-0.25, 0.25], rng.uniform(-0.25, 0.25, dimension - 2)])
    scales = _log_uniform(rng, 0.5, 2) * _log_uniform(rng, 1, 100) ** levels
    rotation, triangle = np.linalg.qr(rng.normal(size=(dimension, dimension)))
    root = rotation * np.sign(np.diag(triangle)) * scales
    mean, deviation = _moments(shape)
    return shape._replace(origin=-root @ (mean / deviation), factor=root / deviation), root


def _log_base_peak(shape: _Shape) -> np.ndarray:
    """The log density of g at zero."""
    student = -special.betaln(0.5, shape.freedom / 2) - 0.5 * np.log(shape.freedom)
    return np.where(shape.is_student, student, -0.5 * math.log(2 * math.pi))


def _moments(shape: _Shape) -> tuple[np.ndarray, np.ndarray]:
    """The mean and deviation of z, by the trapezoid rule in asinh(g): exact to rounding."""
    angles, spacing = np.linspace(-12, 12, 481, retstep=True)
    square = np.sinh(angles) ** 2
    student = (shape.freedom + 1) * np.log1p(square / shape.freedom)
    log_base = _log_base_peak(shape) - 0.5 * np.where(shape.is_student, student, square)
    masses = spacing * np.cosh(angles) * np.exp(log_base)
    z = np.sinh((angles[:, None] + shape.skew) / shape.tail)
    mean = masses @ z
    return mean, np.sqrt(masses @ (z - mean) ** 2)


def _separated_means(rng: np.random.Generator, roots: tuple[np.ndarray, ...]) -> np.ndarray:
    """Means spread so that the closest pair lies 5 to 8 summed deviations apart."""

    def smallest_gap(means: np.ndarray) -> float:
        gaps = []
        for i, j in combinations(range(len(roots)), 2):
            line = means[i] - means[j]
            widths = np.linalg.norm(line @ roots[i]) + np.linalg.norm(line @ roots[j])
            gaps.append(line @ line / widths)
        return min(gaps, default=1.0)

    # The best of a few layouts, so that one close pair does not fling the others far out.
    layout = max(rng.uniform(-1, 1, (4, len(roots), len(roots[0]))), key=smallest_gap)
    return layout * rng.uniform(5, 8) / smallest_gap(layout)
