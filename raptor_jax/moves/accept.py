"""The Metropolis-Hastings step that every move shares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from raptor_jax.base.backend import Array, Tree
from raptor_jax.moves.geometry import Place

WALK, INDEPENDENT, LOCAL, RIGID, GRADIENT = range(5)
NUM_MOVES = 5
REST = NUM_MOVES
"""Stands for the move of an iteration in which the chains stay where they are."""


class Noise(NamedTuple):
    """One iteration's random numbers."""

    normal: Float[Array, "d chain"]
    uniform: Float[Array, "rows chain"]


class Proposal(NamedTuple):
    """Where a move would take each chain."""

    place: Place
    log_correction: Float[Array, " chain"]
    """The log acceptance ratio, less the ratio of the target's densities."""
    move: Int[Array, " chain"]
    component: Int[Array, " chain"]
    """The component that shaped the step."""
    length: Float[Array, " chain"]
    """The squared length of the step, in that component's deviations."""
    account: Tree = None
    """Whatever else a move tells its own sampler."""


class Chains(NamedTuple):
    place: Place
    logdensity: Float[Array, " chain"]


class Outcome(NamedTuple):
    """What became of a proposal."""

    proposal: Proposal
    logdensity: Float[Array, " chain"]
    """At the proposal."""
    probability: Float[Array, " chain"]
    is_accepted: Bool[Array, " chain"]
    aux: Tree = None
    """The density's second output at the proposal, chain first, if the kernel asks for it."""


def accept(
    chains: Chains, proposal: Proposal, logdensity: Array, uniform: Array
) -> tuple[Chains, Outcome]:
    """Accept or reject. A proposal whose density is not finite is outside the support."""
    log_ratio = (logdensity - chains.logdensity) + proposal.log_correction
    if chains.place.tilt is not None:
        log_ratio += jnp.log(chains.place.tilt / proposal.place.tilt)
    is_valid = jnp.isfinite(logdensity) & ~jnp.isnan(log_ratio)
    probability = jnp.where(is_valid, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    # XLA would repeat a plain comparison, and all that leads to it, for each row that it selects.
    is_accepted = probability / uniform > 1

    def update(new: Array, old: Array) -> Array:
        return jnp.where(jnp.broadcast_to(is_accepted, new.shape), new, old)

    moved = jax.tree.map(update, Chains(proposal.place, logdensity), chains)
    return moved, Outcome(proposal, logdensity, probability, is_accepted)
