"""A chunk of `jumping_raptor`'s frozen run, with the records that `sample` needs.

The draws are those of `run(..., thin=stride, adapt=False)`. The difference is that the stride is
an array here, so warm-up and sampling share one compiled program whatever stride they choose.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from raptor_jax.base.backend import Array
from raptor_jax.moves.accept import GRADIENT, Chains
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

    num_gradient_moves: Float[Array, " chain"]
    num_nan: Float[Array, " chain"]
    num_infinite: Float[Array, " chain"]
    fault: Float[Array, "chain d"]
    """The last position where the density was NaN or plus infinity."""


class Chunk(NamedTuple):
    position: Float[Array, "chain draw d"]
    logdensity: Float[Array, "chain draw"]
    log_q: Float[Array, "chain draw"]
    tilt: Float[Array, "chain draw"]
    component: Int[Array, "chain draw"]
    """The most responsible one."""
    attempts: Attempts
    tally: Tally


class Packed(NamedTuple):
    """A chunk as two arrays of floats. XLA compiles three kernels for every array that it keeps."""

    draws: Float[Array, "chain draw d+9"]
    tally: Float[Array, "chain d+3"]

    @property
    def position(self) -> Float[Array, "chain draw d"]:
        return self.draws[..., 9:]

    def unpack(self) -> Chunk:
        logdensity, log_q, tilt, own, move, component, *rest = (
            self.draws[..., i] for i in range(9)
        )
        own, move, component = (labels.astype(np.int32) for labels in (own, move, component))
        attempts = Attempts(move, component, rest[0], rest[1], rest[2] > 0)
        tally = Tally._make([*self.tally[:, :3].T, self.tally[:, 3:]])
        return Chunk(self.position, logdensity, log_q, tilt, own, attempts, tally)


def advance(
    kernel: Kernel, state: State, axes: Axes, stride: Array, length: int = CHUNK
) -> tuple[State, Chunk]:
    """Take `length` draws, `stride` steps apart."""
    state, packed = advance_packed(kernel, state, axes, stride, length)
    return state, packed.unpack()


def advance_packed(
    kernel: Kernel, state: State, axes: Axes, stride: Array, length: int = CHUNK
) -> tuple[State, Packed]:
    geometry, propose = kernel.prepare(state)
    stride, dtype = stride.astype(np.uint32), state.logdensity.dtype

    # Heavy tails now and then propose absurd points, where many a sound density overflows. Faults
    # count only within about eight deviations, which is this fall in log q.
    width = state.adaptation.tuning.freedom + state.mixture.means.shape[1]
    reach = width / 2 * jnp.log(1 + 64 / width)

    def rows(*arrays: Array) -> Array:
        return jnp.stack([array.astype(dtype) for array in arrays])

    def step(offset: Array, carry: tuple) -> tuple[Chains, Array, Array]:
        chains, _, tally = carry
        noise = draw_noise(kernel, state, offset, axes)
        log_q = chains.place.log_q
        chains, outcome = transition(kernel, propose, chains, noise, state.iteration[1] + offset)
        (place, _, move, component, length), logdensity, probability, is_accepted = outcome
        is_near = place.log_q > log_q - reach
        is_nan, is_infinite = is_near & jnp.isnan(logdensity), is_near & (logdensity == jnp.inf)
        counts = tally[:3] + rows(move == GRADIENT, is_nan, is_infinite)
        fault = jnp.where((is_nan | is_infinite)[None], place.position, tally[3:])
        attempt = rows(move, component, probability, length, is_accepted)
        return chains, attempt, jnp.concatenate([counts, fault])

    def draw(carry: tuple, index: Array) -> tuple[tuple, Array]:
        carry = lax.fori_loop(index * stride, (index + 1) * stride, step, carry)
        (place, logdensity), attempt, _ = carry
        numbers = rows(
            logdensity,
            place.log_q + state.adaptation.tuning.log_q_offset,
            place.tilt,
            argmax(place.shares),
        )
        return carry, jnp.concatenate([numbers, attempt, place.position])

    chains = load_chains(geometry, state)
    dimension, num_chains = chains.place.position.shape
    start = chains, jnp.zeros((5, num_chains), dtype), jnp.zeros((3 + dimension, num_chains), dtype)
    (chains, _, tally), kept = lax.scan(draw, start, np.arange(length, dtype=np.uint32))
    return store_chains(state, chains, length * stride), Packed(jnp.moveaxis(kept, -1, 0), tally.T)
