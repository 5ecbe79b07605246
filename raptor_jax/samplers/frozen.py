"""A chunk of `jumping_raptor`'s frozen run, with the records that `sample` needs.

The draws are those of `run(sampler, state, CHUNK * stride, thin=stride, adapt=False)`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from raptor_jax.base.backend import Array, Tree
from raptor_jax.moves.accept import GRADIENT, Chains, Outcome
from raptor_jax.moves.geometry import Geometry
from raptor_jax.samplers.kernel import Axes
from raptor_jax.samplers.loops import Carried, Observer, scan_carrying
from raptor_jax.samplers.sampler import Sampler
from raptor_jax.samplers.state import State
from raptor_jax.space.layout import Layout

CHUNK = 16
"""Draws per chain in each call."""

NEAR = 8
"""Heavy tails now and then propose absurd points, where many a sound density overflows. Faults
count only within about so many deviations."""


class Attempts(NamedTuple):
    """The last proposal before each draw."""

    move: Int[Array, "chain draw"]
    component: Int[Array, "chain draw"]
    probability: Float[Array, "chain draw"]
    length: Float[Array, "chain draw"]
    is_accepted: Bool[Array, "chain draw"]


class Tally(NamedTuple):
    """Counts over every proposal in the chunk."""

    extra_calls: Float[Array, " chain"]
    """Beyond one for each iteration: three for a gradient, and minus one for a rest."""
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
    ratios: Float[Array, "chain draw 2"]
    """Under transport maps, log p - log q at both ends of the last proposal, with its work."""


class Packed(NamedTuple):
    """A chunk as two arrays of floats. XLA compiles three kernels for every array that it keeps."""

    draws: Float[Array, "chain draw d+8"]
    tally: Float[Array, "chain d+3"]
    ratios: Float[Array, "chain draw 2"] = None
    aux: Tree = None
    """Of each draw, if the chains carry it."""

    @property
    def position(self) -> Float[Array, "chain draw d"]:
        return self.draws[..., 8:]

    def unpack(self) -> Chunk:
        logdensity, log_q, label, move, component, *rest = (self.draws[..., i] for i in range(8))
        label, move, component = (part.astype(np.int32) for part in (label, move, component))
        attempts = Attempts(move, component, rest[0], rest[1], rest[2] > 0)
        tally = Tally._make([*self.tally[:, :3].T, self.tally[:, 3:]])
        return Chunk(self.position, logdensity, log_q, label, attempts, tally, self.ratios)


def _rows(dtype: np.dtype, *arrays: Array) -> Array:
    return jnp.stack([array.astype(dtype) for array in arrays])


def attempt_of(outcome: Outcome) -> Float[Array, "5 chain"]:
    """The rows of `Attempts`."""
    (_, _, move, component, length, _), _, probability, is_accepted, _ = outcome
    return _rows(probability.dtype, move, component, probability, length, is_accepted)


def tallied(
    tally: Float[Array, "d+3 chain"], old: Chains, outcome: Outcome, gradients: Array, reach: Array
) -> Array:
    """The rows of `Tally`, after one more proposal. `reach` is the fall in log q to `NEAR`."""
    place, logdensity = outcome.proposal.place, outcome.logdensity
    is_near = place.log_q > old.place.log_q - reach
    is_nan, is_infinite = is_near & jnp.isnan(logdensity), is_near & (logdensity == jnp.inf)
    counts = tally[:3] + _rows(tally.dtype, 3 * gradients, is_nan, is_infinite)
    fault = jnp.where((is_nan | is_infinite)[None], place.position, tally[3:])
    return jnp.concatenate([counts, fault])


def advance(
    sampler: Sampler,
    state: State,
    axes: Axes,
    stride: Array,
    label: Callable[[Array], Array],
    length: int = CHUNK,
    is_blocked: bool = False,
    carried: Carried | None = None,
) -> tuple[State, Packed]:
    """Take `length` draws, `stride` steps apart. `label` names each from its responsibilities."""
    layout, num_chains = Layout.of(state.position, 1), len(state.logdensity)
    tuning = state.adaptation.tuning
    width = tuning.freedom + layout.size
    reach = width / 2 * jnp.log(1 + NEAR**2 / width)

    def note(notes: tuple, _: Geometry, old: Chains, new: Chains, outcome: Outcome) -> tuple:
        gradients = (outcome.proposal.move == GRADIENT) * (tuning.num_leapfrogs + 1)
        return attempt_of(outcome), tallied(notes[1], old, outcome, gradients, reach)

    def keep(notes: tuple, chains: Chains) -> Array:
        place, logdensity = chains
        log_q = place.log_q + tuning.log_q_offset
        numbers = _rows(layout.dtype, logdensity, log_q, label(place.shares))
        return jnp.concatenate([numbers, notes[0], place.position])

    first = tuple(jnp.zeros((size, num_chains), layout.dtype) for size in (5, 3 + layout.size))
    observer, stride = Observer(first, note, keep), stride.astype(np.uint32)
    state, kept, (_, tally), aux = scan_carrying(
        carried, sampler._bind(layout), state, axes, length, observer, stride, is_blocked
    )
    return state, Packed(jnp.moveaxis(kept, -1, 0), tally.T, None, aux)
