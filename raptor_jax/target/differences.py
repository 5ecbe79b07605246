"""A gradient along integers that are spread, from the density at their neighbours.

The true one is zero, and a map that is fitted to that drifts off without limit.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array
from raptor_jax.space.integers import Integers


@jax.custom_jvp
def _sloping_zero(values: Array, slopes: Array) -> Array:
    return jnp.zeros((), values.dtype)


_sloping_zero.defjvps(lambda tangents, _, values, slopes: (tangents * slopes).sum(), None)


def with_differences(
    logdensity: Callable[[Array], Array],
    rounded: Float[Array, " D"],
    sampled: Float[Array, " d"],
    integers: Integers,
) -> Array:
    """Zero, whose gradient by `sampled` is the central differences; at an edge, the inner one."""
    steps = np.eye(len(rounded), dtype=rounded.dtype)[integers.spread]
    points = jax.lax.stop_gradient(rounded)[None] + np.vstack([steps, -steps, 0 * steps[:1]])
    values = jax.lax.stop_gradient(jax.vmap(logdensity)(points))
    rises = jnp.stack([values[: len(steps)] - values[-1], values[-1] - values[len(steps) : -1]])
    is_inside = jnp.isfinite(rises)
    slopes = jnp.where(is_inside, rises, 0).sum(0) / jnp.maximum(is_inside.sum(0), 1)
    places = (integers.spread[:, None] == integers.sampled[1]).argmax(1)
    return _sloping_zero(sampled[places], slopes.astype(rounded.dtype))
