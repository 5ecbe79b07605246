"""A heated population: independent walkers that cool from the search's spread to the target.

Heat carries walkers over ripples and plateaus that stop a climb, needs no gradient, and ends where
the mass is rather than where the peaks are. It also drains narrow modes, so it only supplements
the climbs.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.warmup.problem import finite_or_lowest


def heat(
    logdensity: Callable[[Array], Array],
    key: Array,
    points: Float[Array, "d n"],
    values: Float[Array, " n"],
    radii: Float[Array, "d n"],
    log_heat: Array,
    num_steps: Array,
) -> tuple[Array, Array]:
    """Random-walk Metropolis on p^b r^(1 - b), where b rises from exp(-log_heat) to one.

    r is a Gaussian with deviations `radii` about each walker's start, which keeps the hot target
    proper. Each walker tunes its own step. Returns the last points and their log densities.
    """
    dimension, count = points.shape
    address = jnp.arange((dimension + 1) * count, dtype=np.uint32).reshape(-1, count)

    def step(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        offsets, values, scales = carry
        words = streams.threefry((key[0], key[1]), address, index.astype(np.uint32))
        uniforms = streams.to_uniform(words, points.dtype)
        proposed = offsets + scales[None] * (2 * uniforms[1:] - 1)
        new_values = finite_or_lowest(logdensity(points + radii * proposed))

        remaining = jnp.maximum(1 - 1.5 * (index / num_steps).astype(points.dtype), 0)
        coldness = jnp.exp(-log_heat * remaining)
        is_lost = values == -jnp.inf
        rise = jnp.where(is_lost, jnp.where(new_values > values, jnp.inf, 0), new_values - values)
        tether = jnp.where(is_lost, 1, 1 - coldness) * (offsets**2 - proposed**2).sum(0) / 2
        is_accepted = jnp.log(uniforms[0]) < coldness * rise + tether
        return (
            jnp.where(is_accepted[None], proposed, offsets),
            jnp.where(is_accepted, new_values, values),
            jnp.minimum(jnp.where(is_accepted, 1.5 * scales, 0.85 * scales), 100),
        )

    start = jnp.zeros_like(points), values, jnp.full_like(values, dimension**-0.5)
    offsets, values, _ = lax.fori_loop(np.int32(0), num_steps, step, start)
    return points + radii * offsets, values
