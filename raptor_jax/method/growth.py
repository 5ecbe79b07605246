"""The births and deaths of components. Nothing here calls the density.

A chain waits about p / q jumps to leave a point, and a weighted draw is worth its inverse. So the
mean of p / q under p is the cost of a poor fit, and components come and go by what they save of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, finite_or_lowest, normalize
from raptor_jax.method.components import Components, Shape, log_mixture, log_term, over_slots
from raptor_jax.method.density import Density, either
from raptor_jax.method.humps import humps_of
from raptor_jax.method.pooling import Pool

_HOLES, _HOLE_AXES = (2, 8), 6  # the p / q of a hole rises by one in so many axes: misfits add up
_DEEPEST = 1e4  # one point must not outweigh all
_WORTHWHILE = 0.004  # the cost that a new component must save; curved tails are missed above it
_KEEP_MARGIN = 0.25  # an old one need save only this share of that, or it would come and go
_TWIN = 0.05  # the share of its mass by which one component leans on another
_SHRINKAGE = 1.0  # a child has exp(-this * sqrt(d)) of its parent's volume
_CHILD_WEIGHT = 0.1  # of its parent's


class _Verdict(NamedTuple):
    """On one component.

    Attributes:
        saving, gain: the cost that it saves, and that which its child might.
        overlaps: its mass in the region of each component.
        part: of its weight, which goes to the child if it is split.
    """

    saving: Array
    gain: Array
    overlaps: Float[Array, " K"]
    parent: Shape
    child: Shape
    part: Array


def ratios_of(pool: Pool) -> Float[Array, " n"]:
    return jnp.exp(jnp.minimum(pool.log_ratios, float(np.log(_DEEPEST))))


def hole_costs(pool: Pool) -> Float[Array, " n"]:
    least = float(np.clip(len(pool.points.y) / _HOLE_AXES, *_HOLES))
    return jnp.exp(pool.log_weights) * jnp.maximum(ratios_of(pool) - least, 0)


def renewed(
    density: Density, q: Components, pool: Pool, is_free: Array, may_grow: Array
) -> tuple[Components, Int[Array, " K"]]:
    """Without the components that save too little, and with a child at each costly hole.

    A child differs from its parent only in the coordinates that are `is_free`. Also returns the old
    slot that each component comes from.
    """
    size, weights, y = len(q.weights), jnp.exp(pool.log_weights), pool.points.y
    costs, holes = weights * ratios_of(pool), hole_costs(pool)
    slots = np.arange(size, dtype=np.int32)
    log_q, regions = log_mixture(density, y, q.shapes, jnp.log(q.weights))

    def judged(slot: Array, weight: Array, shape: Shape) -> _Verdict:
        claims = jnp.exp(finite_or_lowest(log_term(density, y, shape, jnp.log(weight)) - log_q))
        # The divergence counts too: a good component among poor ones raises their part of the cost.
        rises = jnp.maximum(1 - weight, 1 / _DEEPEST) / jnp.maximum(1 - claims, 1 / _DEEPEST)
        saving = jnp.maximum((rises - 1) @ costs, jnp.log(rises) @ weights)
        owned, own = jnp.where(regions == slot, holes, 0), weights * claims
        family = _divided(density, shape, y[:, owned.argmax()], is_free, y, normalize(own))
        return _Verdict(saving, owned.sum(), jnp.bincount(regions, own, length=size), *family)

    zeros, is_used = jnp.zeros_like(q.weights), q.weights > 0
    blank = _Verdict(zeros, zeros, jnp.diag(zeros), q.shapes, q.shapes, zeros)
    found = over_slots(density, is_used, judged, (slots, q.weights, q.shapes), blank)

    # Two that stand in for each other both look spare, so only the lesser goes.
    is_leaning = found.overlaps > _TWIN * found.overlaps.sum(1, keepdims=True)
    is_greater = (is_leaning & (found.saving[None] < found.saving[:, None])).any(1)
    is_heaviest = slots == q.weights.argmax()
    is_kept = is_used & ((found.saving > _KEEP_MARGIN * _WORTHWHILE) | is_greater | is_heaviest)
    parts = jnp.where(is_kept, found.part, 0)
    gains = jnp.where(is_used, jnp.maximum(found.gain, parts * q.weights), 0)
    own = jnp.where(is_heaviest, np.inf, jnp.where(is_kept, jnp.maximum(found.saving, 0), -1))
    theirs = jnp.where(((gains > _WORTHWHILE) & may_grow) | (parts > 0), _KEEP_MARGIN * gains, -1)
    merits, rows = lax.top_k(jnp.append(own, theirs), size)

    passed = jnp.where(parts > 0, parts, _CHILD_WEIGHT)
    weights = jnp.append(q.weights * (1 - parts), q.weights * passed)[rows] * (merits >= 0)
    shapes = jax.tree.map(lambda *both: jnp.concatenate(both)[rows], found.parent, found.child)
    return Components.of(normalize(weights), shapes), rows % size


def _divided(
    density: Density, shape: Shape, point: Array, is_free: Array, y: Array, weights: Array
) -> tuple[Shape, Shape, Array]:
    """A parent, its child at `point`, and the part of its weight that it hands over.

    A parent whose points lie in two humps along its longest axis is split between them instead, and
    keeps the heavier.
    """
    humps = humps_of(density, shape, y, weights)
    shrink = jnp.where(is_free, jnp.exp(-_SHRINKAGE * is_free.sum(dtype=y.dtype) ** -0.5), 1)
    child = shape._replace(
        centre=jnp.where(is_free, point, shape.centre), scales=shape.scales * shrink
    )
    heavy, light = (shape._replace(centre=x, scales=humps.scales) for x in humps.centres.T)
    family = shape, child.untabled(shape.tables)
    return *either(humps.part > 0, (heavy, light), family), humps.part
