"""RAPTOR with the mixture move, and optionally the gradient move."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, Tree, is_traced, namespace, normalize, take
from raptor_jax.base.checks import check_count, check_range
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.moves import gradient, jump, walk
from raptor_jax.moves.accept import GRADIENT, INDEPENDENT, WALK, Noise, Proposal
from raptor_jax.moves.geometry import (
    Geometry,
    Place,
    Tails,
    accumulate,
    geometry_of,
    mixture_region,
    tail_roots,
    usable_freedom,
)
from raptor_jax.samplers import learning
from raptor_jax.samplers.kernel import Axes, Batch, Kernel, Propose, over_chains
from raptor_jax.samplers.sampler import Sampler
from raptor_jax.samplers.state import State, with_tuning
from raptor_jax.space.layout import Layout

_FLATNESS = 0.6  # q weighs components by this power of their mass


class Tuning(NamedTuple):
    """The settings of the moves. They are arrays, so warm-up changes them without compiling."""

    shares: Float[Array, " move"]
    walk_scales: Float[Array, " K+1"]
    local_steps: Float[Array, " K"]
    gradient_steps: Float[Array, " K"]
    num_leapfrogs: Int[Array, ""]
    freedom: Float[Array, ""]
    roots: Float[Array, " K"]
    log_q_offset: Float[Array, ""]
    destinations: Float[Array, " K"]
    umbrella: Float[Array, " K"]
    """This, `roots` and `destinations` are as in `Tails`."""
    periods: Float[Array, " d"] | None


def proposal_weights(weights: Array) -> Array:
    """The mixture's weights, flattened so that small modes are entered, and so left, often."""
    return normalize(weights**_FLATNESS)


def proposal_of(state: State) -> StudentMixture:
    """The q that a frozen state draws its jumps from."""
    tuning, factors = state.adaptation.tuning, take(state.adaptation.factors, slice(-1))
    q = StudentMixture(state.mixture, factors, tuning.freedom, tuning.periods)
    return q.weighted(proposal_weights(state.mixture.weights))


def geometry_at(state: State) -> Geometry:
    tuning: Tuning = state.adaptation.tuning
    tails = Tails(tuning.roots, tuning.freedom, tuning.destinations, tuning.umbrella)
    return geometry_of(state.mixture.means, state.adaptation.factors, tuning.periods, tails)


def aim(state: State, weights: Array | None = None) -> State:
    """Set q from the state's mixture, with its proposal weights or with other `weights`."""
    mixture, adaptation = state.mixture, state.adaptation
    weights = proposal_weights(mixture.weights) if weights is None else weights
    log_scales, freedom = adaptation.factors.log_scales[:-1], adaptation.tuning.freedom
    roots, offset = tail_roots(weights, log_scales, freedom, mixture.means.shape[1])
    tuning = adaptation.tuning._replace(
        roots=roots, log_q_offset=offset.astype(weights.dtype), destinations=weights.cumsum()
    )
    return with_tuning(state, tuning)


def jumping_raptor(
    logdensity_fn: Callable[[Tree], Array],
    global_weight: float = 0.2,
    *,
    jump_weight: float = 0.7,
    gradient_weight: float = 0.0,
    num_leapfrogs: int = 4,
    degrees_of_freedom: float | None = None,
    pooling: str = "block",
    pseudo_count: float | None = None,
) -> Sampler:
    """RAPTOR with moves that use the mixture as a map, and so jump between modes.

    Let q be the mixture with Student-t components. The mixture move is reversible for q, and is
    accepted with probability min(1, (p(y) / q(y)) / (p(x) / q(x))). It is an independent draw from
    q, a step within a component, or a rigid jump between two. Online EM refits the mixture from all
    chains. `rj.sample` tunes and runs this sampler when it fits a mixture.

    Args:
        logdensity_fn: the log density of one position, up to a constant.
        global_weight: the probability that a step of the regional walk is global.
        jump_weight: the share of the mixture move among the steps that use no gradient.
        gradient_weight: the share of steps that are Hamiltonian, preconditioned by the local
            component. Any share above zero needs a differentiable density.
        num_leapfrogs: the length of those trajectories.
        degrees_of_freedom: of q's components, from 2 to 8 + 3 d; by default 4 + d. It is rounded up
            so that its sum with d is even.
        pooling: as in `raptor`.
        pseudo_count: as in `raptor`.

    Example:
        >>> def logdensity_fn(x):
        ...     return jnp.logaddexp(-((x[0] + 9) ** 2) / 2, -((x[0] - 9) ** 2) / 2)
        >>> sampler = rj.jumping_raptor(logdensity_fn)
        >>> mixture = rj.Mixture([0.5, 0.5], [[-9.0], [9.0]], jnp.ones((2, 1, 1)))
        >>> state = sampler.init(jax.random.key(0), jnp.full((64, 1), 9.0), mixture)
        >>> state, trace = rj.run(sampler, state, 640)
        >>> round(float((trace.position > 0).mean()), 1)
        0.5
    """
    check_range("global_weight", global_weight, 0, 1)
    check_range("jump_weight", jump_weight, 0, 1)
    check_range("gradient_weight", gradient_weight, 0, 1)
    num_leapfrogs = check_count("num_leapfrogs", num_leapfrogs)
    if degrees_of_freedom is not None:
        check_range("degrees_of_freedom", degrees_of_freedom, 2)
    learn = learning.rule(pooling, pseudo_count)
    has_gradient = is_traced(gradient_weight) or gradient_weight > 0

    def begin(layout: Layout, state: State) -> State:
        xp = namespace(jump_weight, gradient_weight, degrees_of_freedom)
        plain = [1 - jump_weight, 0.6 * jump_weight, 0.3 * jump_weight, 0.1 * jump_weight]
        shares = [(1 - gradient_weight) * share for share in plain] + [gradient_weight]
        freedom = 4 + layout.size if degrees_of_freedom is None else degrees_of_freedom
        tuning = first_tuning(len(state.mixture.weights), layout.size, layout.dtype)._replace(
            shares=xp.asarray(shares, layout.dtype),
            num_leapfrogs=np.int32(num_leapfrogs),
            freedom=xp.asarray(usable_freedom(freedom, layout.size), layout.dtype),
        )
        return aim(with_tuning(state, tuning))

    def bind(layout: Layout) -> Kernel:
        logdensity = over_chains(logdensity_fn, layout, layout.dtype)
        return _kernel(logdensity, has_gradient, global_weight, learn)

    return Sampler(logdensity_fn, bind, begin)


def first_tuning(size: int, dimension: int, dtype: Any) -> Tuning:
    """Step sizes that suit a target which the mixture fits roughly."""
    return Tuning(
        shares=np.array([0.2, 0.3, 0.45, 0.05, 0.0], dtype),
        walk_scales=np.full(size + 1, walk.optimal_scale(dimension), dtype),
        local_steps=np.full(size, min(1.0, 2 / dimension**0.5), dtype),
        gradient_steps=np.full(size, dimension**-0.25, dtype),
        num_leapfrogs=np.int32(3),
        freedom=np.asarray(4 + dimension, dtype),
        roots=np.ones(size, dtype),
        log_q_offset=np.zeros((), dtype),
        destinations=np.zeros(size, dtype),
        umbrella=np.ones(size, dtype),
        periods=None,
    )


def phase_of(iteration: Array, dtype: Any) -> Array:
    """A number in [0, 1) that picks an iteration's move.

    All chains make the same kind of move, so that only one kind is computed. The golden-ratio
    sequence spreads the kinds evenly over the iterations.
    """
    return ((iteration * streams.GOLDEN) >> 8).astype(dtype) * 2.0**-24


def schedule(tuning: Tuning, iteration: Array) -> tuple[Array, Array]:
    """Whether an iteration is a gradient move, and whether it is a step of the walk."""
    phase = phase_of(iteration, tuning.shares.dtype)
    is_gradient = phase < tuning.shares[GRADIENT]
    return is_gradient, ~is_gradient & (1 - phase <= tuning.shares[WALK])


def _kernel(
    logdensity: Callable[[Array], Array],
    has_gradient: bool,
    global_weight: float,
    learn_moments: Callable[..., State],
) -> Kernel:
    def prepare(state: State) -> tuple[Geometry, Propose]:
        tuning: Tuning = state.adaptation.tuning
        geometry = geometry_at(state)
        local = np.eye(len(geometry.means), dtype=geometry.means.dtype)
        shares = walk.with_global(local, global_weight)
        moves = [
            functools.partial(
                jump.propose,
                geometry,
                cumulative_shares=accumulate(tuning.shares[INDEPENDENT:GRADIENT, None]),
                local_steps=tuning.local_steps,
            ),
            functools.partial(
                walk.propose,
                geometry,
                region_rule=mixture_region,
                shares=shares,
                cumulative_shares=accumulate(shares),
                scales=tuning.walk_scales,
            ),
        ]

        def propose(place: Place, noise: Noise, iteration: Array) -> Proposal:
            is_gradient, is_walk = schedule(tuning, iteration)
            if not has_gradient:
                return lax.switch(is_walk.astype(np.int32), moves, place, noise)
            hamiltonian = functools.partial(
                gradient.propose,
                geometry,
                gradient_fn=jax.grad(lambda position: logdensity(position).sum()),
                steps=tuning.gradient_steps,
                # Under vmap every branch runs, so the unused trajectory must be empty.
                num_leapfrogs=jnp.where(is_gradient, tuning.num_leapfrogs, 0),
            )
            index = jnp.where(is_gradient, 2, is_walk.astype(np.int32))
            return lax.switch(index, [*moves, hamiltonian], place, noise)

        return geometry, propose

    def learn(state: State, block: Batch, axes: Axes) -> State:
        return aim(learn_moments(state, block, axes, periods=state.adaptation.tuning.periods))

    return Kernel(logdensity, jump.NUM_UNIFORMS, prepare, mixture_region, learn)
