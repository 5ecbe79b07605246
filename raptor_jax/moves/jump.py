"""The mixture move: a Crank-Nicolson step that is reversible for the Student-t mixture q.

Draw a component k from the responsibilities at x, and whiten x by it to get z. Draw the t's
scale variable s given z, and step to z' = sqrt(1 - b^2) z + b sqrt(s) noise. Colour z' by a
component j. The acceptance ratio is (p(y) / q(y)) / (p(x) / q(x)). One formula gives three moves:

    independent   b = 1, j from the weights
    local         b tuned, j = k
    rigid         b = 0, j from the weights
"""

import jax.numpy as jnp
from jaxtyping import Float

from raptor_jax.base.backend import Array
from raptor_jax.base.streams import to_normal, try_gamma
from raptor_jax.moves.accept import INDEPENDENT, LOCAL, Noise, Proposal
from raptor_jax.moves.geometry import (
    Geometry,
    Place,
    apply_own,
    columns,
    locate,
    own_whitened,
    pick,
    pick_component,
)
from raptor_jax.space.periodic import wrap

NUM_UNIFORMS = 6


def propose(
    geometry: Geometry,
    place: Place,
    noise: Noise,
    *,
    cumulative_shares: Float[Array, "3 1"],
    local_steps: Float[Array, " K"],
) -> Proposal:
    assert geometry.tails is not None
    freedom, dimension = geometry.tails.freedom, len(noise.normal)
    for_move, for_source, for_target, for_step, for_scale, for_trial = noise.uniform[:NUM_UNIFORMS]

    move = INDEPENDENT + pick(cumulative_shares, for_move)
    source = pick_component(place, for_source)
    target = pick(geometry.tails.destinations[:, None], for_target)
    target = jnp.where(move == LOCAL, source, target)
    local_step = jnp.minimum(columns(local_steps[None], source)[0] * spread(for_step), 1)
    step = jnp.where(move == LOCAL, local_step, (move == INDEPENDENT).astype(local_step.dtype))

    # An independent draw takes s from its prior, so that a chain far out in the tails returns.
    is_fresh = move == INDEPENDENT
    shape = jnp.where(is_fresh, freedom, freedom + dimension) / 2
    gamma, is_drawn = try_gamma(shape, to_normal(for_scale), for_trial)
    old = own_whitened(geometry, place, source)
    scale = (freedom + jnp.where(is_fresh, 0, (old**2).sum(0))) / (2 * gamma)

    whitened = jnp.sqrt(1 - step**2)[None] * old + (step * jnp.sqrt(scale))[None] * noise.normal
    offset = apply_own(geometry.factors.colouring[:-1], target, whitened)
    new = locate(geometry, wrap(columns(geometry.means.T, target) + offset, geometry.periods))

    if geometry.periods is not None:
        # A component's density is cut off half a period from its mean.
        is_drawn &= (wrap(offset, geometry.periods) == offset).all(0)
    log_correction = jnp.where(is_drawn, place.log_q - new.log_q, -jnp.inf)
    length = jnp.where(target == source, ((whitened - old) ** 2).sum(0), 2.0 * dimension)
    return Proposal(new, log_correction, move, source, length)


def spread(uniform: Array) -> Array:
    """A factor on a step size: mostly near one, but one time in twenty below a tenth.

    The small steps free a chain from places that are narrower than its component.
    """
    return 1.4 * jnp.sqrt(uniform) * jnp.minimum(0.05 + 5 * uniform, 1)
