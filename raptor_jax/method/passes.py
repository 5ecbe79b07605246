"""The passes between q's components, and the groups of them that no valley parts.

Heights are means over a round's points, in which the falls along all other directions cancel.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from raptor_jax.base.backend import Array, divide, normalize, softmax
from raptor_jax.method import laplace
from raptor_jax.method.components import Components, Shape, over_slots
from raptor_jax.method.density import Density
from raptor_jax.method.humps import humps_of
from raptor_jax.method.laplace import Layer
from raptor_jax.method.persistence import DIP, Passes, join_components
from raptor_jax.method.pooling import Pool
from raptor_jax.space.periodic import wrap

_PASSES = 4  # of each component, to those with which it shares most
_CLAIM = 0.2  # a point is on the border of two components if each has this much of it
_TOUCH = 0.01  # of the lighter's mass: a border with less is none
_MEAN_DIP = 0.15  # by which the mean height on a border lies lower, if the pass lies DIP lower
_SURE, _MOST_DOUBT = 2.0, 0.7  # standard errors by which it must lie low, up to this height
_MARKS = 6  # along a line: components that touch are near
_HOLLOW = 10.0  # a centre that lies so far below its component's points is in a valley
_LIGHT = 0.1  # a heavier component is too much of its mode to do without


def groups_of(
    density: Density, layer: Layer, q: Components, pool: Pool, terms: Array
) -> tuple[Int[Array, " K"], Array, Array]:
    """Each component's group, whether it spans a valley, and the calls made."""
    size, weights, claims = len(q.weights), jnp.exp(pool.log_weights), softmax(terms)
    heights = jnp.where(weights > 0, pool.points.height, 0)
    level = weights @ heights
    heights = jnp.where(weights > 0, heights - level, 0)
    borders = jnp.where(claims > _CLAIM, claims, 0)
    totals, first, second = ((borders * (weights * heights**n)[None]) @ borders.T for n in range(3))
    rarities = divide((borders**2 * weights[None] ** 2) @ (borders**2).T, totals**2)
    masses, means = claims @ weights, divide(first, totals)
    own = jnp.where(jnp.diagonal(totals) > 0, jnp.diagonal(means), -np.inf)
    variances = jnp.diagonal(divide(second, totals) - means**2).clip(0)
    errors = jnp.sqrt(jnp.minimum(variances[:, None], variances[None]) * rarities)
    levels = means + jnp.minimum(_SURE * errors, _MOST_DOUBT) + _MEAN_DIP - DIP

    overlaps = jnp.fill_diagonal((claims * weights[None]) @ claims.T, 0, inplace=False)
    right = lax.top_k(overlaps, min(_PASSES, size))[1].ravel()
    left = jnp.repeat(jnp.arange(size, dtype=np.int32), len(right) // size)
    has_border = totals[left, right] > _TOUCH * jnp.minimum(masses[left], masses[right])

    passes = jnp.where(has_border, levels[left, right], -np.inf)

    # Few points lie on a border in many dimensions, but a line may show that there is no valley.
    centres, marks = q.shapes.centre.T, np.linspace(0, 1, _MARKS, dtype=own.dtype)[None, :, None]
    lines = marks * wrap(centres[:, right] - centres[:, left], density.periods)[:, None]
    lines = (centres[:, None, left] + lines).reshape(len(centres), -1)
    along = laplace.evaluate(density, layer, lines).height.reshape(_MARKS, -1) - level
    is_hollow = along[0, :: len(right) // size] < own - _HOLLOW
    is_level = along.min(0) > jnp.minimum(along[0], along[-1]) - DIP
    is_level &= ~is_hollow[left] & ~is_hollow[right]
    passes = jnp.where(is_level, jnp.maximum(passes, jnp.minimum(own[left], own[right])), passes)

    # A component that spans a valley has borders on both sides, and is no way across.
    def beyond_gap(shape: Shape, claims: Array) -> Array:
        return humps_of(density, shape, pool.points.y, normalize(weights * claims)).part

    is_humped = over_slots(density, q.weights > 0, beyond_gap, (q.shapes, claims), masses) > 0
    is_astride = (is_humped | is_hollow) & (masses < _LIGHT)
    passes = jnp.where(is_astride[left] | is_astride[right], -np.inf, passes)

    # A light one shares a little with both sides, so it is weighed by its squared claims.
    claims = normalize(claims**2)
    blends = (claims * weights[None]) @ claims.T
    peaks = jnp.where(is_astride, -np.inf, own)
    groups = join_components(peaks, Passes(left, right, passes), blends).astype(np.int32)
    return groups, is_astride, (along.size * (1 + layer.calls)).astype(own.dtype)
