"""The regional random walk.

From region i, the step is drawn from N(0, s_j^2 Sigma_j) with probability `shares[j, i]`, where j
runs over the K components and then the global covariance. With s^2 = 2.38^2 / d this is the
paper's proposal Q. It is not symmetric when x and y lie in different regions, so the acceptance
ratio carries Q(y, x) / Q(x, y), with every term of both sums.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Float

from raptor_jax.base.backend import Array, namespace
from raptor_jax.moves.accept import WALK, Noise, Proposal
from raptor_jax.moves.geometry import (
    Geometry,
    Place,
    apply_own,
    columns,
    locate,
    pick,
    select,
    step_lengths,
)
from raptor_jax.space.periodic import wrap

NUM_UNIFORMS = 1

RegionRule = Callable[[Geometry, Place], Array]


def optimal_scale(dimension: int) -> float:
    """The step, in deviations, that suits a Gaussian (Roberts, Gelman and Gilks, 1997)."""
    return 2.38 / dimension**0.5


def with_global(local: Float[Array, "K K"], global_weight: Array) -> Float[Array, "K+1 K"]:
    xp = namespace(local, global_weight)
    weight = xp.asarray(global_weight, local.dtype)
    return xp.concatenate([(1 - weight) * local, xp.full_like(local[:1], weight)])


def propose(
    geometry: Geometry,
    place: Place,
    noise: Noise,
    *,
    region_rule: RegionRule,
    shares: Float[Array, "K+1 K"],
    cumulative_shares: Float[Array, "K+1 K"],
    scales: Float[Array, " K+1"],
) -> Proposal:
    factors = geometry.factors
    region = region_rule(geometry, place)
    component = pick(columns(cumulative_shares, region), noise.uniform[0])
    step = apply_own(factors.colouring * scales[:, None, None], component, noise.normal)
    new = locate(geometry, wrap(place.position + step, geometry.periods))

    lengths = step_lengths(geometry, place, new, step)
    log_scales = factors.log_scales + len(step) * jnp.log(scales)
    scores = -log_scales[:, None] - lengths / (2 * scales[:, None] ** 2)

    # Both directions are measured against the largest term that either of them uses.
    forward, backward = columns(shares, region), columns(shares, region_rule(geometry, new))
    scores = jnp.where(forward + backward > 0, scores, -jnp.inf)
    densities = jnp.exp(scores - scores.max(0, keepdims=True))
    log_correction = jnp.log((backward * densities).sum(0) / (forward * densities).sum(0))
    move = jnp.full_like(component, WALK)
    return Proposal(new, log_correction, move, component, select(lengths, component))
