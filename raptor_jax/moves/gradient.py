"""The gradient move: Hamiltonian Monte Carlo, preconditioned by the local component.

Draw a component k from the responsibilities r at x, and run leapfrog steps in the coordinates
that k whitens. Given k the target is p(x) r_k(x), so the acceptance ratio carries r_k(y) / r_k(x)
besides the change in kinetic energy. Leapfrog is reversible and keeps volume under any force, so
an inexact gradient costs speed, never correctness.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from raptor_jax.base.backend import Array
from raptor_jax.moves.accept import GRADIENT, Noise, Proposal
from raptor_jax.moves.geometry import Geometry, Place, apply_own, locate, pick_component, select
from raptor_jax.moves.jump import spread
from raptor_jax.space.periodic import wrap


def propose(
    geometry: Geometry,
    place: Place,
    noise: Noise,
    *,
    gradient_fn: Callable[[Array], Array],
    steps: Float[Array, " K"],
    num_leapfrogs: Array,
) -> Proposal:
    colouring = geometry.factors.colouring[:-1]
    transposed = colouring.mT
    component = pick_component(place, noise.uniform[0])
    step = (steps[component] * spread(noise.uniform[1]))[None]

    # Kick, then drift; the first and last kicks are halved, and the last has no drift.
    def leapfrog(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        position, momentum, travelled = carry
        gradient = gradient_fn(position)
        force = apply_own(transposed, component, jnp.where(jnp.isfinite(gradient), gradient, 0))
        is_last = index == num_leapfrogs
        momentum += jnp.where((index == 0) | is_last, step / 2, step) * force
        drift = jnp.where(is_last, 0, step * momentum)
        return position + apply_own(colouring, component, drift), momentum, travelled + drift

    start = place.position, noise.normal, jnp.zeros_like(noise.normal)
    count = jnp.where(num_leapfrogs > 0, num_leapfrogs + 1, 0)
    position, momentum, travelled = lax.fori_loop(jnp.zeros_like(count), count, leapfrog, start)

    # A trajectory that has diverged is rejected, and the density is not asked about its end.
    kinetic = (noise.normal**2 - momentum**2).sum(0) / 2
    is_stable = jnp.abs(kinetic) < 1e4
    position = jnp.where(is_stable[None], position, place.position)
    new = locate(geometry, wrap(position, geometry.periods))
    before, after = (select(at.shares, component) / at.shares.sum(0) for at in (place, new))
    log_correction = jnp.where(is_stable, kinetic + jnp.log(after / before), -jnp.inf)
    move = jnp.full_like(component, GRADIENT)
    return Proposal(new, log_correction, move, component, (travelled**2).sum(0))
