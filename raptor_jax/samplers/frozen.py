"""A chunk of `jumping_raptor`'s frozen run, with the records that `sample` needs.

The draws are those of `run(sampler, state, CHUNK * stride, thin=stride, adapt=False)`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from raptor_jax.base.backend import Array
from raptor_jax.moves.accept import GRADIENT, Chains, Outcome
from raptor_jax.moves.geometry import Geometry
from raptor_jax.samplers.kernel import Axes
from raptor_jax.samplers.loops import Observer, scan
from raptor_jax.samplers.sampler import Sampler
from raptor_jax.samplers.state import State
from raptor_jax.space.layout import Layout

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
    label: Int[Array, "chain draw"]
    attempts: Attempts
    tally: Tally


class Packed(NamedTuple):
    """A chunk as two arrays of floats. XLA compiles three kernels for every array that it keeps."""

    draws: Float[Array, "chain draw d+8"]
    tally: Float[Array, "chain d+3"]

    @property
    def position(self) -> Float[Array, "chain draw d"]:
        return self.draws[..., 8:]

    def unpack(self) -> Chunk:
        logdensity, log_q, label, move, component, *rest = (self.draws[..., i] for i in range(8))
        label, move, component = (part.astype(np.int32) for part in (label, move, component))
        attempts = Attempts(move, component, rest[0], rest[1], rest[2] > 0)
        tally = Tally._make([*self.tally[:, :3].T, self.tally[:, 3:]])
        return Chunk(self.position, logdensity, log_q, label, attempts, tally)


def advance(
    sampler: Sampler,
    state: State,
    axes: Axes,
    stride: Array,
    label: Callable[[Array], Array],
    length: int = CHUNK,
    is_blocked: bool = False,
) -> tuple[State, Packed]:
    """Take `length` draws, `stride` steps apart. `label` names each from its responsibilities."""
    layout, num_chains = Layout.of(state.position, 1), len(state.logdensity)
    tuning = state.adaptation.tuning

    # Heavy tails now and then propose absurd points, where many a sound density overflows. Faults
    # count only within about eight deviations, which is this fall in log q.
    width = tuning.freedom + layout.size
    reach = width / 2 * jnp.log(1 + 64 / width)

    def rows(*arrays: Array) -> Array:
        return jnp.stack([array.astype(layout.dtype) for array in arrays])

    def note(notes: tuple, _: Geometry, old: Chains, new: Chains, outcome: Outcome) -> tuple:
        (place, _, move, component, length), logdensity, probability, is_accepted = outcome
        tally, is_near = notes[1], place.log_q > old.place.log_q - reach
        is_nan, is_infinite = is_near & jnp.isnan(logdensity), is_near & (logdensity == jnp.inf)
        counts = tally[:3] + rows(move == GRADIENT, is_nan, is_infinite)
        fault = jnp.where((is_nan | is_infinite)[None], place.position, tally[3:])
        attempt = rows(move, component, probability, length, is_accepted)
        return attempt, jnp.concatenate([counts, fault])

    def keep(notes: tuple, chains: Chains) -> Array:
        place, logdensity = chains
        numbers = rows(logdensity, place.log_q + tuning.log_q_offset, label(place.shares))
        return jnp.concatenate([numbers, notes[0], place.position])

    first = tuple(jnp.zeros((size, num_chains), layout.dtype) for size in (5, 3 + layout.size))
    observer, stride = Observer(first, note, keep), stride.astype(np.uint32)
    state, kept, (_, tally) = scan(
        sampler._bind(layout), state, axes, length, observer, stride, is_blocked
    )
    return state, Packed(jnp.moveaxis(kept, -1, 0), tally.T)
