"""The Hamiltonian integrator, on the z that a chain's component whitens.

Its steps rotate exactly under a standard normal, and are kicked by the rest of the slope. So the
better q fits, the longer they can be. A slope of log p that is not known counts as q's.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, logsumexp
from raptor_jax.method import laplace
from raptor_jax.method.components import Components, Frames, log_terms, score, standard_score
from raptor_jax.method.density import Density, Points
from raptor_jax.method.laplace import Layer, Newton
from raptor_jax.method.loops import repeat

_HELD, _ROUNDINGS = 1e-3, 16  # a coordinate that moves by so little of its scale, or so few floats


class Place(NamedTuple):
    """What a move needs beside the points."""

    excess: Float[Array, "d n"]
    """The slope of log p / q, or zero where that is not known."""
    terms: Float[Array, "K n"]
    log_q: Float[Array, " n"]
    newton: Newton | None

    @classmethod
    def blank(cls, density: Density, like: Float[Array, "d n"]) -> "Place":
        zeros, terms = jnp.zeros_like(like), (density.sizes.slots, like.shape[1])
        return cls(zeros, jnp.zeros(terms, like.dtype), zeros[0], laplace.blank(density, like))


class Phase(NamedTuple):
    z: Float[Array, "d n"]
    momentum: Float[Array, "d n"]
    points: Points
    place: Place
    is_inside: Array
    """Whether the points are within half a period of their components."""


class Course(NamedTuple):
    """Of the steps, in which any hubs are held.

    Attributes:
        is_new: whether z has been changed, so that a step of no length must first find its place.
        first, last: how much of the excess slope acts, at the two ends.
    """

    angles: Float[Array, " n"]
    count: Array
    is_new: Array
    first: Array
    last: Array


def followed(
    density: Density, layer: Layer, q: Components, frames: Frames, start: Phase, course: Course
) -> Phase:
    is_turned, dtype = ~layer.is_hub[:, None], start.z.dtype

    def force(number: Array, z: Array, place: Place) -> Array:
        along = number.astype(dtype) / jnp.maximum(course.count, 1).astype(dtype)
        share = course.first + (course.last - course.first) * along
        return share * frames.stretched(frames.scales * place.excess, 1) + standard_score(z) + z

    def have_hubs_moved(old: Array, new: Array) -> Array:
        """They can only if some direction of q mixes them with leaves."""
        slack = _HELD * frames.scales + _ROUNDINGS * float(np.finfo(dtype).eps) * abs(old)
        return (layer.is_hub[:, None] & (abs(new - old) > slack)).any()

    def leapfrog(number: Array, carry: tuple[Phase, Array]) -> tuple[Phase, Array]:
        (z, momentum, old, place, _), push = carry
        angles = course.angles[None] * (number >= 0)
        cos, sin = jnp.where(is_turned, jnp.cos(angles), 1), is_turned * jnp.sin(angles)
        half = is_turned * angles / 2
        momentum += half * push
        z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
        y, is_inside = frames.placed(z, density.periods)
        newton = laplace.newton_at(
            density, layer, y, place.newton, (number < 0) | have_hubs_moved(old.y, y)
        )
        points, excess = laplace.with_slopes(density, layer, y, newton)
        terms = log_terms(density, q, y)
        if density.gradients is not None:
            excess -= score(density, q, y, terms)
        place = Place(jnp.where(jnp.isfinite(excess), excess, 0), terms, logsumexp(terms), newton)
        push = force(number + 1, z, place)
        return Phase(z, momentum + half * push, points, place, is_inside), push

    carry = start, force(jnp.int32(0), start.z, start.place)
    return repeat(course.count, leapfrog, carry, -course.is_new.astype(np.int32))[0]
