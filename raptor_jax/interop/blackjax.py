"""A `Sampler` in the form of a BlackJAX algorithm. BlackJAX itself is not needed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, Tree
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.samplers.sampler import Sampler
from raptor_jax.samplers.state import Info, State
from raptor_jax.space.layout import Layout, as_floats

__all__ = ["as_algorithm"]


class Algorithm(NamedTuple):
    """BlackJAX's `init(position, rng_key=None)` and `step(rng_key, state)`, and one more.

    `refresh(state)` recomputes the cached log density, after the density has changed.
    """

    init: Callable[..., State]
    step: Callable[[PRNGKeyArray, State], tuple[State, Info]]
    refresh: Callable[[State], State]


def as_algorithm(
    sampler: Sampler, mixture: Mixture, global_covariance: Array | None = None
) -> Algorithm:
    """A sampler for `blackjax.util.run_inference_algorithm`, or for one block of a Gibbs sweep.

    `init` takes one position, as in BlackJAX, and the state and info then have no chain axis. It
    also takes two or more along a leading axis, which learn one mixture together. The mixture's
    dimension tells the two cases apart. All of a step's randomness comes from its key.

    In a Gibbs sweep, build the algorithm for the current conditional and call `refresh` before
    `step`. Each chain has its own conditional, so use one position, and `jax.vmap` the sweep.

    Args:
        sampler: from `rj.raptor` or a sibling.
        mixture: as in `Sampler.init`.
        global_covariance: as in `Sampler.init`.

    Example:
        >>> mixture = rj.Mixture(jnp.ones(1), jnp.zeros((1, 2)), jnp.eye(2)[None])
        >>> algorithm = as_algorithm(rj.raptor(lambda x: -(x @ x) / 2), mixture)
        >>> algorithm.init(jnp.zeros(2)).logdensity.shape
        ()
    """
    if not isinstance(sampler, Sampler) or not isinstance(mixture, Mixture):
        raise TypeError(
            f"as_algorithm needs an rj.Sampler and an rj.Mixture, but got {type(sampler).__name__} "
            f"and {type(mixture).__name__}. Write as_algorithm(rj.raptor(logdensity_fn), mixture)."
        )

    def init(position: Tree, rng_key: PRNGKeyArray | None = None) -> State:
        position = as_floats("position", position)
        is_single = _is_one_position(position, np.shape(mixture.means)[-1])
        positions = jax.tree.map(lambda leaf: leaf[None], position) if is_single else position
        state = sampler.init(0, positions, mixture, global_covariance)
        return _map_chains(_first, state) if is_single else state

    def step(rng_key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        if _has_no_chain_axis(state):
            state, info = step(rng_key, _map_chains(_as_batch, state))
            return _map_chains(_first, state), jax.tree.map(_first, info)
        key = jnp.asarray(streams.key_words(rng_key))
        # The iteration picks the kind of move. It too follows the key, or a loop that calls `init`
        # before every step would make one kind only.
        moved, info = sampler.step(state._replace(key=key, iteration=streams.fold(key, 0)))
        return moved._replace(iteration=streams.advance(state.iteration, 1)), info

    def refresh(state: State) -> State:
        if _has_no_chain_axis(state):
            return _map_chains(_first, sampler.refresh(_map_chains(_as_batch, state)))
        return sampler.refresh(state)

    return Algorithm(init, step, refresh)


def _is_one_position(position: Tree, dimension: int) -> bool:
    layout = Layout.of(position)
    lengths = {shape[0] if shape else 0 for shape in layout.shapes}
    if layout.size == dimension:
        # Of a lone row, nothing says whether the density expects the row or the matrix.
        if lengths != {1} or all(len(shape) == 1 for shape in layout.shapes):
            return True
    elif len(lengths) == 1 and layout.size == lengths.pop() * dimension:
        return False
    raise ValueError(
        f"position must be one position of the mixture's dimension, {dimension}, or two or more "
        f"along a leading axis, but got the shapes {', '.join(map(str, layout.shapes))}. Drop a "
        "chain axis of length 1, and check the mixture against the flattened position."
    )


def _has_no_chain_axis(state: State) -> bool:
    if not isinstance(state, State):
        raise TypeError(
            f"state must be an rj.State, but got {type(state).__name__}. Get one from init, and "
            "pass the key first: state, info = algorithm.step(rng_key, state)."
        )
    return np.ndim(state.logdensity) == 0


def _map_chains(function: Callable[[Array], Array], state: State) -> State:
    position, logdensity = jax.tree.map(function, (state.position, state.logdensity))
    return state._replace(position=position, logdensity=logdensity)


def _first(leaf: Array) -> Array:
    return leaf[0]


def _as_batch(leaf: Array) -> Array:
    return jnp.expand_dims(leaf, 0)
