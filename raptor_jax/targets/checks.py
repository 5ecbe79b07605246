"""Argument checks shared by the targets."""

from numbers import Integral

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from raptor_jax.base.streams import key_words


def as_key(key: Array | int) -> Array:
    """A typed key, from any key or seed that `sample` takes."""
    return jax.random.wrap_key_data(key_words(key), impl="threefry2x32")


def check_dimension(dimension: int, smallest: int = 1) -> None:
    """Refuse a dimension that is not a whole number, or is too small."""
    if not isinstance(dimension, Integral) or dimension < smallest:
        raise ValueError(
            f"dimension must be a whole number of at least {smallest}, but got {dimension!r}. "
            "Pass the number of coordinates, such as dimension=5."
        )


def as_points(points: ArrayLike, dimension: int) -> Array:
    """Points (..., d) as an array of floats."""
    points = jnp.asarray(points)
    if points.shape[-1:] != (dimension,):
        raise ValueError(
            f"This target expects {dimension} coordinates on the last axis, but got shape "
            f"{points.shape}. Give each position as one vector of length {dimension}."
        )
    return points if jnp.issubdtype(points.dtype, jnp.floating) else points.astype(float)


def as_position(position: ArrayLike, dimension: int) -> Array:
    """One position (d,) as an array of floats."""
    position = as_points(position, dimension)
    if position.ndim != 1:
        raise ValueError(
            f"logdensity_fn expects one position of shape ({dimension},), but got shape "
            f"{position.shape}. Use jax.vmap(logdensity_fn) for a batch."
        )
    return position
