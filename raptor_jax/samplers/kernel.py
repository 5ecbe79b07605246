"""What a sampler must supply, and the one transition that is made of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, Tree
from raptor_jax.moves.accept import Chains, Noise, Outcome, Proposal, accept
from raptor_jax.moves.geometry import Geometry, Place, locate
from raptor_jax.moves.walk import RegionRule
from raptor_jax.samplers.state import State
from raptor_jax.space.layout import Layout

Propose = Callable[[Place, Noise, Array], Proposal]
"""Takes the chains' places, their noise and the iteration's number."""

Axes = tuple[str, ...]
"""The mesh axes over which the chains are split; empty on one device."""


class Batch(NamedTuple):
    """The draws since the last update, with steps and chains pooled on the last axis."""

    position: Float[Array, "d n"]
    distances: Float[Array, "K n"]
    region: Int[Array, " n"]
    origin: Int[Array, " n"]
    """The region that each step left."""
    component: Int[Array, " n"]
    """The component that shaped each step."""
    squared_jump: Float[Array, " n"]


class Kernel(NamedTuple):
    """A sampler, bound to one layout of positions.

    Attributes:
        logdensity: of positions of shape (d, chain).
        num_uniforms: the uniform numbers that a proposal needs for each chain.
        prepare: the geometry and the proposal that a state stands for.
        region_rule: the region of each place.
        learn: the state after absorbing a block, or `None` for a sampler that never adapts.
        locate: the geometry and positions to their places.
        to_normal: uniform numbers to normal ones.
        is_resting: from the state and an iteration's number, whether to skip it.
        outputs: `logdensity` and its aux from one call, to be used in its place at a proposal.
    """

    logdensity: Callable[[Array], Array]
    num_uniforms: int
    prepare: Callable[[State], tuple[Geometry, Propose]]
    region_rule: RegionRule
    learn: Callable[[State, Batch, Axes], State] | None
    locate: Callable[[Any, Array], Place] = locate
    to_normal: Callable[[Array], Array] = streams.to_normal
    is_resting: Callable[[State, Array], Array] | None = None
    outputs: Callable[[Array], tuple[Array, Tree]] | None = None


def over_chains(function: Callable[[Tree], Array], layout: Layout, dtype: np.dtype) -> Callable:
    """A scalar function of one position, as a function of positions of shape (d, chain)."""
    return jax.vmap(lambda flat: jnp.asarray(function(layout.unflatten(flat)), dtype), in_axes=1)


def draw_noise(kernel: Kernel, state: State, offsets: Array, axes: Axes) -> Array:
    """Uniform numbers of shape (*offsets.shape, rows, chain), for the iterations at `offsets`."""
    layout, num_chains = Layout.of(state.position, 1), len(state.logdensity)
    key = streams.key_words(state.key)
    low = (state.iteration[1] + offsets.astype(np.uint32))[..., None, None]
    high = state.iteration[0] + (low < state.iteration[1]).astype(np.uint32)
    # The golden multiple also keeps these numbers apart from `jax.random`'s under the same key.
    cipher = key[0] ^ ((high + 1) * streams.GOLDEN), key[1]

    chain = jnp.arange(num_chains, dtype=np.uint32)
    if axes:
        chain += lax.axis_index(axes).astype(np.uint32) * num_chains
    num_rows = layout.size + kernel.num_uniforms + 1
    address = chain[None] * num_rows + jnp.arange(num_rows, dtype=np.uint32)[:, None]
    address = address.reshape((1,) * offsets.ndim + address.shape)
    return streams.to_uniform(streams.threefry(cipher, low, address), layout.dtype)


def load_chains(kernel: Kernel, geometry: Geometry, state: State) -> Chains:
    position = Layout.of(state.position, 1).flatten(state.position).T
    return Chains(kernel.locate(geometry, position), state.logdensity)


def store_chains(state: State, chains: Chains, num_steps: Array) -> State:
    return state._replace(
        iteration=streams.advance(state.iteration, num_steps),
        position=Layout.of(state.position, 1).unflatten(chains.place.position.T),
        logdensity=chains.logdensity,
    )


def transition(
    kernel: Kernel, propose: Propose, chains: Chains, uniforms: Array, iteration: Array
) -> tuple[Chains, Outcome]:
    """Move every chain once."""
    dimension = len(chains.place.position)
    noise = Noise(kernel.to_normal(uniforms[:dimension]), uniforms[dimension:])
    proposal = propose(chains.place, noise, iteration)
    outputs = kernel.outputs or (lambda position: (kernel.logdensity(position), None))
    logdensity, aux = outputs(proposal.place.position)
    chains, outcome = accept(chains, proposal, logdensity, noise.uniform[-1])
    return chains, outcome._replace(aux=aux)
