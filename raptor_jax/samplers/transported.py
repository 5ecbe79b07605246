"""The frozen sampler that moves through transport maps, and a chunk of its run."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from raptor_jax.approximation.maps import Maps
from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.moves import flow
from raptor_jax.moves.accept import REST, Chains, Noise, Outcome, Proposal
from raptor_jax.moves.geometry import Place
from raptor_jax.samplers import frozen
from raptor_jax.samplers.jumping import phase_of, proposal_weights
from raptor_jax.samplers.kernel import Axes, Kernel, Propose
from raptor_jax.samplers.loops import Carried, Observer, scan_carrying
from raptor_jax.samplers.state import State

_ROUNDING = 1e-6  # by which shares that sum to one may fall short


class Transport(NamedTuple):
    """The maps and the moves' settings. It stands in a state where `Adaptation` would."""

    maps: Maps
    shares: Float[Array, " move"]
    """Of the iterations. Under a dear density they sum to less than one, and the chains rest."""
    steps: Float[Array, "K 3"]
    """Of the block, local and gradient moves."""
    num_leapfrogs: Int[Array, ""]
    flow_length: Int[Array, ""]
    """The steps in each flow of a jump."""

    def state(self, key: Array, positions: Array, values: Array) -> State:
        """It has no mixture, which would be dense: see `mixture_of`."""
        fields: list[Any] = [key, np.zeros(2, np.uint32), positions, values, None, self]
        return State(*fields)


def transport_of(state: State) -> Transport | None:
    adaptation: Any = state.adaptation
    return adaptation if isinstance(adaptation, Transport) else None


def mixture_of(state: State) -> Mixture:
    transport = transport_of(state)
    return transport.maps.mixture() if transport else state.mixture


def kernel(logdensity: Callable[[Array], Array], has_gradient: bool) -> Kernel:
    """`logdensity` takes positions of shape (d, chain)."""

    def prepare(state: State) -> tuple[Any, Propose]:
        transport: Transport = jax.tree.map(jnp.asarray, transport_of(state))
        maps, shares = transport.maps, transport.shares
        atlas = flow.Atlas(maps, maps.pieces, proposal_weights(maps.weights))
        propose = functools.partial(
            flow.propose,
            atlas,
            gradient_fn=jax.grad(lambda x: logdensity(x).sum()) if has_gradient else None,
            steps=transport.steps,
            num_leapfrogs=transport.num_leapfrogs,
            flow_length=transport.flow_length,
        )

        def in_turn(place: Place, noise: Noise, iteration: Array) -> Proposal:
            move = (shares.cumsum()[:-1] <= phase_of(iteration, shares.dtype)).sum(dtype=np.int32)
            return propose(place, noise, move)

        return atlas, in_turn

    def is_resting(state: State, iteration: Array) -> Array:
        shares = jnp.asarray(state.adaptation.shares)  # type: ignore[attr-defined]
        return phase_of(iteration, shares.dtype) > shares.sum() + _ROUNDING

    rules = lambda _, at: at.region, None, flow.locate, streams.to_quick_normal, is_resting
    return Kernel(logdensity, flow.NUM_UNIFORMS, prepare, *rules)


def advance(
    kernel: Kernel,
    state: State,
    axes: Axes,
    stride: Array,
    length: int,
    is_blocked: bool,
    carried: Carried | None = None,
) -> tuple[State, frozen.Packed]:
    """As `frozen.advance`."""
    (num_chains, dimension), dtype = state.position.shape, state.position.dtype

    def note(notes: tuple, _: Any, old: Chains, new: Chains, outcome: Outcome) -> tuple:
        num_gradients, before, after = outcome.proposal.account
        tally = frozen.tallied(notes[1], old, outcome, num_gradients, frozen.NEAR**2 / 2)
        ratios = jnp.stack([old.logdensity - before, outcome.logdensity - after])
        return frozen.attempt_of(outcome), tally, ratios

    def keep(notes: tuple, chains: Chains) -> tuple[Array, Array]:
        place, logdensity = chains
        numbers = jnp.stack([logdensity, place.log_q, place.region.astype(dtype)])
        return jnp.concatenate([numbers, notes[0], place.position]), notes[2]

    def rest(notes: tuple) -> tuple:
        return notes[0].at[0].set(REST), notes[1].at[0].add(-1), notes[2]

    first = tuple(jnp.zeros((size, num_chains), dtype) for size in (5, 3 + dimension, 2))
    observer, stride = Observer(first, note, keep, rest), stride.astype(np.uint32)
    state, (kept, ratios), notes, aux = scan_carrying(
        carried, kernel, state, axes, length, observer, stride, is_blocked
    )
    kept, ratios = jnp.moveaxis(kept, -1, 0), jnp.moveaxis(ratios, -1, 0)
    return state, frozen.Packed(kept, notes[1].T, ratios, aux)
