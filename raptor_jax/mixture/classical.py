"""Classical EM on a fixed set of draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from raptor_jax.base import streams
from raptor_jax.base.backend import (
    Array,
    divide,
    full_precision,
    is_traced,
    logsumexp,
    one_hot,
    softmax,
)
from raptor_jax.base.checks import check_count, check_dimension, check_num_components
from raptor_jax.mixture.em import update
from raptor_jax.mixture.factors import factorize, gaussian_scores, squared_distances
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.space.layout import as_floats

_TOLERANCE = 1e-5  # of the mean log likelihood
_FLOOR = 1e-6  # every component holds this much of a draw with the data's own spread


def fit_mixture(
    key: PRNGKeyArray | int,
    draws: Float[Array, "n d"],
    num_components: int,
    *,
    num_restarts: int = 4,
    max_iterations: int = 300,
) -> Mixture:
    """Fit a Gaussian mixture to draws by maximum likelihood.

    This is the EM algorithm (Dempster, Laird and Rubin, 1977) from k-means++ seeds. The result
    follows any shift or rescaling of the coordinates.

    Args:
        key: draws the seeds.
        draws: flat vectors, one in each row.
        num_components: the paper's K.
        num_restarts: the number of fits; the most likely is returned.
        max_iterations: the limit for each fit.

    Example:
        >>> draws = jax.random.normal(jax.random.key(0), (400, 1)).at[:100].add(20.0)
        >>> mixture = rj.fit_mixture(jax.random.key(1), draws, 2)
        >>> [round(weight, 2) for weight in sorted(mixture.weights.tolist())]
        [0.25, 0.75]
    """
    num_components = check_num_components("num_components", num_components)
    draws = as_floats("draws", draws)
    if getattr(draws, "ndim", 0) != 2 or len(draws) < num_components:
        raise ValueError(
            f"draws must be an array of shape (n, d) with n >= num_components = {num_components}, "
            f"but got shape {jax.tree.map(np.shape, draws)}. Pool the chains with reshape(-1, d)."
        )
    check_dimension(draws.shape[1])
    if not is_traced(draws) and not np.isfinite(draws).all():
        row = np.flatnonzero(~np.isfinite(draws).all(1))[0]
        raise ValueError(f"draws must be finite, but row {row} is {draws[row]}. Drop such rows.")
    sizes = check_count("num_restarts", num_restarts), check_count("max_iterations", max_iterations)
    return _fit(streams.key_words(key), draws, num_components, *sizes)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
@full_precision
def _fit(
    key: Array, draws: Array, num_components: int, num_restarts: int, max_iterations: int
) -> Mixture:
    centre, scale = draws.mean(0), draws.std(0)
    scale = jnp.where(scale > 0, scale, 1)
    points = (draws.T - centre[:, None]) / scale[:, None]
    uniforms = streams.uniform(key, (num_restarts, num_components), draws.dtype)
    fits, scores = lax.map(
        lambda row: _iterate(points, _seed(points, row), max_iterations), uniforms
    )
    best = jnp.argmax(jnp.nan_to_num(scores, nan=-jnp.inf))
    return Mixture(
        fits.weights[best],
        centre[None] + scale[None] * fits.means[best],
        fits.covariances[best] * jnp.outer(scale, scale)[None],
    )


def _seed(points: Array, uniforms: Array) -> Float[Array, "K n"]:
    """Assign each point to the nearest of some seeds that k-means++ spreads out."""

    def add_seed(nearest: Array, uniform: Array) -> tuple[Array, Array]:
        cumulative = jnp.cumsum(jnp.where(jnp.isinf(nearest), 1, nearest))
        seed = points[:, jnp.searchsorted(cumulative, uniform * cumulative[-1])]
        distances = ((points - seed[:, None]) ** 2).sum(0)
        return jnp.minimum(nearest, distances), distances

    _, distances = lax.scan(add_seed, jnp.full_like(points[0], jnp.inf), uniforms)
    return one_hot(distances.argmin(0), len(uniforms), points.dtype)


def _iterate(points: Array, responsibilities: Array, max_iterations: int) -> tuple[Mixture, Array]:
    size, dimension, dtype = len(responsibilities), len(points), points.dtype

    def maximize(responsibilities: Array) -> Mixture:
        means = divide(responsibilities @ points.T, responsibilities.sum(1, keepdims=True))
        identities = jnp.tile(jnp.eye(dimension, dtype=dtype), (size, 1, 1))
        floor = Mixture(jnp.ones(size, dtype), means, identities)
        return update(floor, _FLOOR, points, responsibilities)

    def improve(carry: tuple) -> tuple:
        mixture, score, _, iteration = carry
        factors = factorize(mixture.covariances)
        distances = squared_distances(mixture.means, factors, points)
        terms = gaussian_scores(factors.log_scales - jnp.log(mixture.weights), distances)
        return maximize(softmax(terms)), logsumexp(terms).mean(), score, iteration + 1

    def is_improving(carry: tuple) -> Array:
        _, score, previous, iteration = carry
        return (iteration < max_iterations) & ((iteration < 2) | (score - previous > _TOLERANCE))

    zero = jnp.zeros((), dtype)
    mixture, score, *_ = lax.while_loop(
        is_improving, improve, (maximize(responsibilities), zero, zero, 0)
    )
    return mixture, score
