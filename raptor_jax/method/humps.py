"""Whether a component's points have a gap along its longest axis, as across a valley."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from raptor_jax.base.backend import Array, divide
from raptor_jax.method.components import Shape
from raptor_jax.method.density import Density

_POWER_STEPS = 4  # an axis that spans a valley is several times as long as any other
_BINS, _BIN = 32, 0.2  # along that axis, and their width in deviations: a gap is two of them
_EMPTY = 0.005  # of the weight: a gap may hold a few strays
_LEAST_PART, _LEAST_POINTS = 0.03, 12  # beyond a gap: a normal tail leaves so many once in 10,000
_BETWEEN = 0.9  # the share of the variance along that axis that lies between the humps


class Humps(NamedTuple):
    """Attributes:
    centres: of the heavier and the lighter.
    part: of the weight, in the lighter; zero if there is no gap.
    """

    centres: Float[Array, "d 2"]
    scales: Float[Array, " d"]
    part: Array


def humps_of(density: Density, shape: Shape, y: Array, weights: Array) -> Humps:

    def turned(_: Array, axis: Array) -> Array:
        axis = shape.stretched((shape.scales / density.units**2)[:, None] * shape.offsets(axis), 1)
        return axis / jnp.linalg.norm(axis)

    axis = lax.fori_loop(
        0, _POWER_STEPS, turned, jnp.linspace(1, 2, len(y), dtype=y.dtype)[:, None]
    )
    along = jnp.where(weights > 0, axis[:, 0] @ shape.whitened(y, density.periods), 0)
    mean = weights @ along
    standard = divide(along - mean, jnp.sqrt(weights @ (along - mean) ** 2))
    bins = (standard / _BIN + _BINS / 2).clip(0, _BINS - 1).astype(np.int32)
    below = jnp.cumsum(jnp.bincount(bins, weights, length=_BINS))
    parts = jnp.where(below[2:] - below[:-2] < _EMPTY, jnp.minimum(below, 1 - below)[1:-1], 0)
    part = jnp.where(
        parts.max() > jnp.maximum(_LEAST_PART, _LEAST_POINTS * (weights @ weights)), parts.max(), 0
    )

    is_light = (bins <= parts.argmax() + 1) == (below[parts.argmax() + 1] < 0.5)
    sides, line = jnp.stack([~is_light, is_light]) * weights[None], shape.offsets(axis)
    centres = shape.centre[:, None] + line * divide(sides @ along, sides.sum(1))[None]
    explained = jnp.minimum((line[:, 0] / shape.deviations) ** 2, 1)
    return Humps(
        centres, shape.scales * jnp.sqrt(1 - _BETWEEN * explained), part * ~shape.is_tabled
    )
