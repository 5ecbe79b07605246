"""The `Sampler`, and `run`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, Tree, full_precision, is_traced, namespace
from raptor_jax.base.checks import check_callable, check_count, check_dimension, check_memory
from raptor_jax.mixture.em import regularize
from raptor_jax.mixture.factors import factorize
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.moves.accept import Chains, Outcome
from raptor_jax.moves.geometry import Geometry
from raptor_jax.samplers import arguments
from raptor_jax.samplers.kernel import Axes, Kernel, over_chains
from raptor_jax.samplers.loops import run_block, run_blocks
from raptor_jax.samplers.sharding import check_mesh, split_chains
from raptor_jax.samplers.state import Adaptation, Info, State, Trace
from raptor_jax.space.layout import Layout, as_floats, batch_size

Begin = Callable[[Layout, State], State]
"""Adds what is a sampler's own to the first state."""

_BLOCK_LENGTH = 32


class Sampler:
    """A sampler's pure functions. Get one from `rj.raptor` or its siblings."""

    def __init__(
        self,
        logdensity_fn: Callable[[Tree], Array],
        bind: Callable[[Layout], Kernel],
        begin: Begin = lambda _, state: state,
    ) -> None:
        check_callable("logdensity_fn", logdensity_fn)
        self._logdensity_fn, self._bind, self._begin = logdensity_fn, bind, begin
        # Compiled programs belong to the sampler, and are freed with it.
        self._step = jax.jit(functools.partial(_step, bind))
        self._run = jax.jit(functools.partial(_run, bind), static_argnums=(1, 2, 3, 4, 5))
        self._evaluate = jax.jit(functools.partial(_evaluate, logdensity_fn))

    def init(
        self,
        key: PRNGKeyArray | int,
        positions: Tree,
        mixture: Mixture,
        global_covariance: Array | None = None,
    ) -> State:
        """The first state.

        Args:
            key: a PRNG key or an integer seed.
            positions: a pytree of floats with a leading chain axis. Its dtype is the state's.
            mixture: the first guess at the target, on the flattened position.
            global_covariance: the first covariance of the global step; by default the mixture's
                marginal covariance, which it approaches as draws come in.
        """
        key = streams.key_words(key)
        positions = as_floats("positions", positions)
        batch_size("positions", positions)
        layout = Layout.of(positions, 1)
        check_dimension(layout.size)
        mixture = arguments.checked_mixture(mixture, layout)
        if global_covariance is None:
            global_covariance = regularize(mixture.marginal_covariance()[None])[0]
        else:
            global_covariance = arguments.checked_global_covariance(global_covariance, layout)

        position = arguments.abstract_position(layout)
        with arguments.tracing_density():
            arguments.check_scalar(jax.eval_shape(self._logdensity_fn, position))
        logdensity = self._evaluate(positions)
        arguments.check_chains(layout.flatten(positions), logdensity)
        state = self._begin(
            layout, first_state(key, positions, logdensity, mixture, global_covariance)
        )
        return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else jax.device_put(leaf), state)

    def step(self, state: State) -> tuple[State, Info]:
        """Move every chain once, then update the mixture once. This is jitted."""
        _check_state(state)
        return self._step(state)

    def refresh(self, state: State) -> State:
        """Recompute `state.logdensity`, after the density or `state.position` has changed.

        In a Gibbs sweep, build the sampler for the current conditional and refresh before a step.
        """
        _check_state(state)
        return state._replace(logdensity=self._evaluate(state.position))


def first_state(
    key: Array,
    positions: Tree,
    logdensity: Array,
    mixture: Mixture,
    global_covariance: Array,
    tuning: Tree = None,
) -> State:
    xp = namespace(mixture, global_covariance)
    factors = factorize(xp.concatenate([mixture.covariances, global_covariance[None]]))
    excess = global_covariance - mixture.marginal_covariance()
    adaptation = Adaptation(np.zeros(2, np.uint32), global_covariance, excess, factors, tuning)
    return State(key, np.zeros(2, np.uint32), positions, logdensity, mixture, adaptation)


def run(
    sampler: Sampler,
    state: State,
    num_steps: int,
    thin: int = 1,
    adapt: bool = True,
    adapt_every: int = _BLOCK_LENGTH,
    *,
    mesh: Mesh | None = None,
) -> tuple[State, Trace]:
    """Advance all chains by `num_steps` steps, in one `lax.scan`.

    Args:
        sampler: from `rj.raptor` or a sibling.
        state: from `sampler.init`, or from an earlier run.
        num_steps: the steps that each chain takes.
        thin: keep steps `thin`, 2 `thin`, and so on: `num_steps // thin` draws. The others are
            taken and learned from, but never stored.
        adapt: `False` freezes the kernel, and the chains are then independent.
        adapt_every: the mixture is updated once per this many steps, from all their draws, and
            once more from any steps left over. With 1, the run equals repeated `step`.
        mesh: split the chains over this mesh's devices. Only sufficient statistics cross.

    Returns:
        The last state, and the kept draws with the axes (chain, draw, ...).

    Example:
        >>> sampler = rj.raptor(lambda x: -(x @ x) / 2)
        >>> mixture = rj.Mixture(jnp.ones(1), jnp.zeros((1, 2)), jnp.eye(2)[None])
        >>> state = sampler.init(jax.random.key(0), jnp.zeros((4, 2)), mixture)
        >>> state, trace = rj.run(sampler, state, 100, thin=7)
        >>> trace.position.shape
        (4, 14, 2)
    """
    if not isinstance(sampler, Sampler):
        raise TypeError(
            f"sampler must be an rj.Sampler, but got {type(sampler).__name__}. Build one with "
            "rj.raptor(logdensity_fn), and call rj.run(sampler, state, num_steps)."
        )
    _check_state(state)
    num_steps, thin = check_count("num_steps", num_steps), check_count("thin", thin)
    adapt_every = check_count("adapt_every", adapt_every)
    if not isinstance(adapt, bool | np.bool_):
        raise TypeError(f"adapt must be a Python bool, but got {adapt!r}. Pass True or False.")
    layout, num_chains = Layout.of(state.position, 1), len(state.logdensity)
    check_mesh(mesh, num_chains)
    draw_bytes = (layout.size + 1) * layout.dtype.itemsize + 5
    check_memory(
        num_chains * (num_steps // thin) * draw_bytes // jax.process_count(),
        "Raise thin, split the run into several calls, or use rj.sample with a checkpoint.",
        1 if mesh is None else max(len(mesh.local_devices), 1),
    )
    length = adapt_every if adapt else _BLOCK_LENGTH
    return sampler._run(state, num_steps, thin, bool(adapt), length, mesh)


def _check_state(state: Any) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"state must be an rj.State, but got {type(state).__name__}. Get one from "
            "sampler.init, and unpack what step and run return: state, trace = rj.run(...)."
        )
    if np.ndim(state.logdensity) != 1:
        raise ValueError(
            f"state must have one chain axis, but its logdensity has shape "
            f"{np.shape(state.logdensity)}. Use jax.vmap for a batch of states."
        )


@full_precision
def _evaluate(logdensity_fn: Callable, positions: Tree) -> Array:
    layout = Layout.of(positions, 1)
    return over_chains(logdensity_fn, layout, layout.dtype)(layout.flatten(positions).T)


@full_precision
def _step(bind: Callable[[Layout], Kernel], state: State) -> tuple[State, Info]:
    kernel = bind(Layout.of(state.position, 1))

    def record(geometry: Geometry, chains: Chains, outcome: Outcome) -> Info:
        region = kernel.region_rule(geometry, chains.place)
        return Info(outcome.is_accepted, outcome.probability, region)

    state, info = run_block(kernel, state, 1, record, ())
    return state, jax.tree.map(lambda leaf: jnp.squeeze(leaf, 0), info)


@full_precision
def _run(
    bind: Callable[[Layout], Kernel],
    state: State,
    num_steps: int,
    thin: int,
    adapt: bool,
    length: int,
    mesh: Mesh | None,
) -> tuple[State, Trace]:
    layout = Layout.of(state.position, 1)
    kernel = bind(layout) if adapt else bind(layout)._replace(learn=None)

    def record(geometry: Geometry, chains: Chains, outcome: Outcome) -> Trace:
        region = kernel.region_rule(geometry, chains.place)
        return Trace(chains.place.position, chains.logdensity, outcome.is_accepted, region)

    def run_share(state: State, axes: Axes) -> tuple[State, Trace]:
        state, trace = run_blocks(kernel, state, num_steps, thin, length, record, axes)
        return state, trace._replace(position=layout.unflatten(trace.position))

    return split_chains(run_share, mesh, state)
