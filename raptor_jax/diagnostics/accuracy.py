"""How far draws lie from exact answers.

Draws have the axes (chain, draw, ...), and chains are pooled. Every function works under `jax.jit`
and `jax.vmap`, so a batch of replications is one call.
"""

from functools import partial
from numbers import Integral

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

# Draws compared with the points at one time.
_BLOCK = 32


def acceptance_rate(is_accepted: ArrayLike) -> Array:
    """The share of accepted proposals in `is_accepted`, (chain, draw).

    Example:
        >>> float(acceptance_rate(jnp.array([[True, False], [False, False]])))
        0.25
    """
    return _as_draws(is_accepted, "is_accepted").mean(axis=(0, 1))


def bias(draws: ArrayLike, mean: ArrayLike) -> Array:
    """The mean of the draws minus the exact `mean`, for each coordinate.

    Its average over replications estimates the bias of the sample mean.

    Example:
        >>> bias(jnp.array([[[1.0, 4.0], [3.0, 4.0]]]), jnp.array([2.0, 1.0])).tolist()
        [0.0, 3.0]
    """
    draws = _as_draws(draws, "draws")
    # Subtracting first keeps the digits of a mean that is far from zero.
    return (draws - _per_coordinate(mean, "mean", draws)[None, None]).mean(axis=(0, 1))


def squared_error(draws: ArrayLike, mean: ArrayLike) -> Array:
    """The square of `bias`. Its average over replications is the mean squared error.

    Example:
        >>> squared_error(jnp.array([[[1.0, 4.0], [3.0, 4.0]]]), jnp.array([2.0, 1.0])).tolist()
        [0.0, 9.0]
    """
    return bias(draws, mean) ** 2


def mean_error(draws: ArrayLike, mean: ArrayLike, deviation: ArrayLike) -> Array:
    """The root mean square, over coordinates, of `bias` in units of the exact `deviation`.

    For n independent draws it is about 1 / sqrt(n).

    Example:
        >>> float(mean_error(jnp.full((4, 10, 3), 1.0), mean=0.0, deviation=2.0))
        0.5
    """
    draws = _as_draws(draws, "draws")
    errors = bias(draws, mean) / _per_coordinate(deviation, "deviation", draws)
    return jnp.sqrt(jnp.mean(errors**2))


def weight_error(labels: ArrayLike, weights: ArrayLike) -> Array:
    """The total variation, sum of |share[k] - weights[k]| / 2, between drawn and exact weights.

    Args:
        labels: each draw's integer label, (chain, draw). A label that does not index `weights`
            counts as a mode of weight zero.
        weights: the exact weight of each mode, (modes,).

    Example:
        >>> float(weight_error(jnp.array([[0, 0, 0, 1]]), jnp.array([0.5, 0.5])))
        0.25
    """
    labels, weights = jnp.asarray(labels), jnp.asarray(weights)
    if labels.ndim != 2 or not labels.size or not jnp.issubdtype(labels.dtype, jnp.integer):
        raise ValueError(
            f"labels must be integers with the axes (chain, draw), but got {labels.dtype} of "
            f"shape {labels.shape}. Label the draws first, as target.mode_of(draws) does."
        )
    if weights.ndim != 1:
        raise ValueError(
            f"weights must be a vector, but got shape {weights.shape}. Give one weight a mode."
        )
    known = jnp.where((labels >= 0) & (labels < len(weights)), labels, len(weights))
    counts = jnp.bincount(known.ravel(), length=len(weights) + 1)
    shares = counts.astype(jnp.result_type(weights, float)) / float(labels.size)
    return (jnp.abs(shares[:-1] - weights).sum() + shares[-1]) / 2


def cdf_distance(
    draws: ArrayLike, points: ArrayLike, cdf_values: ArrayLike, *, every: int | None = None
) -> Array:
    """The distance D_n of Craiu and Di Narzo (arXiv:0903.5292, section 4.1).

        D_n = mean over j of (F_n(y_j) - F(y_j))^2

    F is the exact joint CDF, F_n that of the first n draws of all chains, and the y_j are
    independent draws from F. Time grows with draws times points; memory only with their sum.

    Args:
        draws: (chain, draw, d).
        points: the y_j, (m, d), such as `target.draw(key, 1000)`.
        cdf_values: the F(y_j), (m,), such as `target.cdf(points)`.
        every: if given, return the curve of D_n at n = every, 2 every, ..., of length
            draw // every.

    Example:
        Two draws from the uniform distribution on (0, 1), judged at its median:

        >>> draws = jnp.array([[[0.2], [0.7]]])
        >>> cdf_distance(draws, jnp.array([[0.5]]), jnp.array([0.5]), every=1).tolist()
        [0.25, 0.0]
    """
    draws, points, cdf_values = _as_draws(draws, "draws"), *map(jnp.asarray, (points, cdf_values))
    if not (
        draws.ndim == 3
        and points.shape[1:] == draws.shape[2:]
        and cdf_values.shape == points.shape[:1]
        and points.size
    ):
        raise ValueError(
            "cdf_distance expects draws (chain, draw, d), points (m, d) and cdf_values (m,), but "
            f"got {draws.shape}, {points.shape} and {cdf_values.shape}. Give each position as a "
            "flat vector, and target.cdf(points) as the values."
        )
    num_draws = draws.shape[1]
    if every is None:
        return _distance_curve(draws, points, cdf_values, num_draws)[0]
    if not isinstance(every, Integral) or not 1 <= every <= num_draws:
        raise ValueError(
            f"every must be a whole number from 1 to the {num_draws} draws of a chain, but got "
            f"{every!r}. Leave it out for the distance of all the draws."
        )
    return _distance_curve(draws, points, cdf_values, int(every))


@partial(jax.jit, static_argnames="every")
def _distance_curve(draws: Array, points: Array, cdf_values: Array, every: int) -> Array:
    num_chains, num_draws, dimension = draws.shape
    length, size = num_draws // every, num_chains * every
    block_size = min(_BLOCK, size)
    stages = draws[:, : length * every].swapaxes(0, 1).reshape(length, size, dimension)
    # NaN is below no point, so the padding is never counted.
    stages = jnp.pad(stages, ((0, 0), (0, -size % block_size), (0, 0)), constant_values=jnp.nan)
    columns = points.T.astype(draws.dtype)

    def count_block(counts: Array, block: Array) -> tuple[Array, None]:
        below = jnp.all(block.T[:, :, None] <= columns[:, None, :], axis=0)
        return counts + below.sum(axis=0, dtype=counts.dtype), None

    def count_stage(counts: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        blocks, seen = stage
        counts, _ = jax.lax.scan(count_block, counts, blocks)
        shares = counts.astype(draws.dtype) / seen
        return counts, jnp.mean((shares - cdf_values.astype(draws.dtype)) ** 2)

    blocks = stages.reshape(length, -1, block_size, dimension)
    seen = size * jnp.arange(1, length + 1, dtype=draws.dtype)
    return jax.lax.scan(count_stage, jnp.zeros(len(points), jnp.uint32), (blocks, seen))[1]


def _as_draws(values: ArrayLike, name: str) -> Array:
    if not isinstance(values, list | tuple) and not hasattr(values, "__array__"):
        raise TypeError(
            f"{name} must be one array with the axes (chain, draw, ...), but got a "
            f"{type(values).__name__}. Pass result.draws, or one leaf of it if it is a pytree."
        )
    values = jnp.asarray(values)
    if values.ndim < 2 or not values.size:
        raise ValueError(
            f"{name} must have the axes (chain, draw, ...), none empty, but got shape "
            f"{values.shape}. For a single chain pass {name}[None]."
        )
    return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)


def _per_coordinate(values: ArrayLike, name: str, draws: Array) -> Array:
    values = jnp.asarray(values, draws.dtype)
    if values.shape not in ((), draws.shape[2:]):
        raise ValueError(
            f"{name} must be a scalar or have one draw's shape, {draws.shape[2:]}, but got shape "
            f"{values.shape}. Check that the draws have the axes (chain, draw, ...)."
        )
    return jnp.broadcast_to(values, draws.shape[2:])
