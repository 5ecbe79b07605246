"""A chunk of `jumping_raptor`'s frozen run, with the records that `sample` needs.

The draws are those of `run(..., thin=stride, adapt=False)`. The difference is that the stride is
an array here, so warm-up and sampling share one compiled program whatever stride they choose.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from raptor_jax.base.backend import Array, logsumexp
from raptor_jax.moves.accept import GRADIENT, Chains, Outcome
from raptor_jax.moves.geometry import argmax
from raptor_jax.samplers.kernel import (
    Axes,
    Kernel,
    draw_noise,
    load_chains,
    store_chains,
    transition,
)
from raptor_jax.samplers.state import State

CHUNK = 16
"""Draws per chain in each call."""


class Attempts(NamedTuple):
    """The last proposal before each draw."""

    move: Int[Array, "chain draw"]
    component: Int[Array, "chain draw"]
    probability: Float[Array, "chain draw"]
    length: Float[Array, "chain draw"]
    is_accepted: Bool[Array, "chain draw"]


class Tally(NamedTuple):
    """Counts over every proposal in the chunk."""

    num_gradient_moves: Int[Array, " chain"]
    num_nan: Int[Array, " chain"]
    num_infinite: Int[Array, " chain"]
    fault: Float[Array, "chain d"]
    """The last position where the density was NaN or plus infinity."""


class Chunk(NamedTuple):
    position: Float[Array, "chain draw d"]
    logdensity: Float[Array, "chain draw"]
    log_q: Float[Array, "chain draw"]
    """Less `student_constant`."""
    component: Int[Array, "chain draw"]
    """The most responsible one."""
    attempts: Attempts
    tally: Tally


def advance(
    kernel: Kernel, state: State, axes: Axes, stride: Array, length: int = CHUNK
) -> tuple[State, Chunk]:
    """Take `length` draws, `stride` steps apart."""
    geometry, propose = kernel.prepare(state)
    stride = stride.astype(np.uint32)

    def step(offset: Array, carry: tuple) -> tuple[Chains, Attempts, Tally]:
        chains, _, tally = carry
        noise = draw_noise(kernel, state, offset, axes)
        chains, outcome = transition(kernel, propose, chains, noise, state.iteration[1] + offset)
        _, _, move, component, length = outcome.proposal
        attempt = Attempts(move, component, outcome.probability, length, outcome.is_accepted)
        return chains, attempt, _count(tally, outcome)

    def draw(carry: tuple, index: Array) -> tuple[tuple, tuple]:
        carry = lax.fori_loop(index * stride, (index + 1) * stride, step, carry)
        (place, logdensity), attempt, _ = carry
        kept = place.position, logdensity, logsumexp(place.terms), argmax(place.terms), attempt
        return carry, kept

    chains = load_chains(geometry, state)
    count, number = jnp.zeros_like(chains.logdensity, np.int32), jnp.zeros_like(chains.logdensity)
    attempt = Attempts(count, count, number, number, count > 0)
    start = chains, attempt, Tally(count, count, count, chains.place.position)
    (chains, _, tally), kept = lax.scan(draw, start, jnp.arange(length, dtype=np.uint32))
    chunk = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), Chunk(*kept, tally))
    return store_chains(state, chains, length * stride), chunk


def _count(tally: Tally, outcome: Outcome) -> Tally:
    is_nan, is_infinite = jnp.isnan(outcome.logdensity), outcome.logdensity == jnp.inf
    return Tally(
        tally.num_gradient_moves + (outcome.proposal.move == GRADIENT).astype(np.int32),
        tally.num_nan + is_nan.astype(np.int32),
        tally.num_infinite + is_infinite.astype(np.int32),
        jnp.where((is_nan | is_infinite)[None], outcome.proposal.place.position, tally.fault),
    )
