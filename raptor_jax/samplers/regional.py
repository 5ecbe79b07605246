"""The paper's samplers: one regional walk, under different region and adaptation rules."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from raptor_jax.base.backend import Array, Tree, is_traced, normalize, one_hot
from raptor_jax.base.checks import check_callable, check_range
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.moves import walk
from raptor_jax.moves.geometry import Geometry, Place, accumulate, geometry_of, mixture_region
from raptor_jax.samplers import learning
from raptor_jax.samplers.arguments import abstract_position
from raptor_jax.samplers.kernel import Axes, Batch, Kernel, Propose, over_chains
from raptor_jax.samplers.sampler import Sampler, first_state
from raptor_jax.samplers.state import State, with_tuning
from raptor_jax.space.layout import Layout


def raptor(
    logdensity_fn: Callable[[Tree], Array],
    global_weight: float = 0.2,
    *,
    pooling: str = "block",
    pseudo_count: float | None = None,
) -> Sampler:
    """Regional adaptation with online recursion (Craiu and Di Narzo, arXiv:0903.5292).

    From region k of the mixture, propose from

        (1 - alpha) N(x, eps Sigma_k) + alpha N(x, eps Sigma_w),    eps = 2.38^2 / d,

    where Sigma_w is the mixture's marginal covariance. Online EM refits the mixture from all
    chains. The walk seldom crosses between separated modes: for those, see `jumping_raptor`.

    Args:
        logdensity_fn: the log density of one position, up to a constant.
        global_weight: alpha, the probability of a global step.
        pooling: "block" absorbs the draws since the last update at once; "sequential" absorbs
            them one by one as the paper does, which is far slower.
        pseudo_count: the number of draws that the initial mixture stands for; by default
            10 K (d + 1).

    Example:
        >>> sampler = rj.raptor(lambda x: -(x @ x) / 2)
        >>> mixture = rj.Mixture(jnp.ones(1), jnp.zeros((1, 2)), jnp.eye(2)[None])
        >>> state = sampler.init(jax.random.key(0), jnp.zeros((4, 2)), mixture)
        >>> state, info = sampler.step(state)
        >>> info.is_accepted.shape
        (4,)
    """
    check_range("global_weight", global_weight, 0, 1)
    learn = learning.rule(pooling, pseudo_count)
    return Sampler(
        logdensity_fn,
        lambda layout: _kernel(logdensity_fn, layout, global_weight, mixture_region, learn),
    )


class Jumps(NamedTuple):
    """Mixed RAPT's record: proposal j's tries from region i, and their mean squared jump."""

    tries: Float[Array, "K K"]
    means: Float[Array, "K K"]


def rapt(
    logdensity_fn: Callable[[Tree], Array],
    region_fn: Callable[[Tree], Array],
    global_weight: float = 0.2,
    mixed: bool = False,
    *,
    pooling: str = "block",
    pseudo_count: float | None = None,
) -> Sampler:
    """Regional adaptation on a given partition (Craiu, Rosenthal and Yang, 2009).

    Component k of the mixture learns the mean and covariance of the draws in region k.

    Args:
        logdensity_fn: the log density of one position, up to a constant.
        region_fn: a position's region, as a bool or an integer from 0 to K - 1.
        global_weight: the probability of a global step: the paper's beta.
        mixed: let every region use every local proposal, with weights (the paper's lambda)
            proportional to the mean squared jump that each has achieved from there.
        pooling: as in `raptor`.
        pseudo_count: as in `raptor`.

    Example:
        >>> sampler = rj.rapt(lambda x: -(x @ x) / 2, lambda x: x[0] > 0, mixed=True)
        >>> mixture = rj.Mixture(jnp.ones(2), jnp.array([[-1.0], [1.0]]), jnp.ones((2, 1, 1)))
        >>> state, trace = rj.run(sampler, sampler.init(0, jnp.zeros((4, 1)), mixture), 64)
        >>> bool((trace.region == (trace.position[..., 0] > 0)).all())
        True
    """
    check_callable("region_fn", region_fn)
    check_range("global_weight", global_weight, 0, 1)
    learn_moments = functools.partial(learning.rule(pooling, pseudo_count), by_region=True)

    def learn(state: State, block: Batch, axes: Axes) -> State:
        state = learn_moments(state, block, axes)
        return _learn_jumps(state, block, axes) if mixed else state

    def bind(layout: Layout) -> Kernel:
        regions = over_chains(region_fn, layout, np.dtype(np.int32))

        def region_rule(geometry: Geometry, place: Place) -> Array:
            return jnp.clip(regions(place.position), 0, len(geometry.means) - 1)

        return _kernel(logdensity_fn, layout, global_weight, region_rule, learn)

    def begin(layout: Layout, state: State) -> State:
        mixture, size = state.mixture, len(state.mixture.weights)
        _check_regions(region_fn, layout, state.position, size)
        ones = np.ones((size, size), layout.dtype)
        # One imagined try each, of about the jump that a well-tuned walk achieves.
        typical = (mixture.covariances.trace(axis1=1, axis2=2) / layout.size).min()
        return with_tuning(state, Jumps(ones, typical * ones) if mixed else None)

    return Sampler(logdensity_fn, bind, begin)


def adaptive_metropolis(
    logdensity_fn: Callable[[Tree], Array],
    *,
    pooling: str = "block",
    pseudo_count: float | None = None,
) -> Sampler:
    """Adaptive Metropolis (Haario, Saksman and Tamminen, 2001): every step is global.

    The proposal is N(x, 2.38^2 / d Sigma), with Sigma the covariance of all draws so far. `init`
    collapses the mixture into one component, whose covariance is `global_covariance` if that is
    given. The arguments are as in `raptor`.

    Example:
        >>> mixture = rj.Mixture(jnp.ones(2), jnp.array([[-1.0], [1.0]]), jnp.ones((2, 1, 1)))
        >>> state = rj.adaptive_metropolis(lambda x: -(x @ x) / 2).init(0, [[0.0]], mixture)
        >>> state.mixture.covariances.shape
        (1, 1, 1)
    """
    learn = learning.rule(pooling, pseudo_count)

    def begin(layout: Layout, state: State) -> State:
        mean, covariance = state.mixture.marginal_mean(), state.global_covariance
        mixture = Mixture(np.ones(1, layout.dtype), mean[None], covariance[None])
        return first_state(state.key, state.position, state.logdensity, mixture, covariance)

    return Sampler(
        logdensity_fn, lambda layout: _kernel(logdensity_fn, layout, 1.0, _one_region, learn), begin
    )


def random_walk(logdensity_fn: Callable[[Tree], Array]) -> Sampler:
    """Random-walk Metropolis, which never adapts.

    The proposal is N(x, 2.38^2 / d Sigma), with Sigma the `global_covariance` given to `init`, or
    else the mixture's marginal covariance.

    Example:
        >>> sampler = rj.random_walk(lambda x: -(x @ x) / 2)
        >>> state = sampler.init(0, [[0.0]], rj.Mixture([1.0], [[0.0]], [[[4.0]]]))
        >>> rj.run(sampler, state, 64)[0].mixture.covariances.tolist()
        [[[4.0]]]
    """
    return Sampler(
        logdensity_fn,
        lambda layout: _kernel(logdensity_fn, layout, 1.0, _one_region, None),
    )


def _kernel(
    logdensity_fn: Callable[[Tree], Array],
    layout: Layout,
    global_weight: float,
    region_rule: walk.RegionRule,
    learn: Callable[[State, Batch, Axes], State] | None,
) -> Kernel:
    def prepare(state: State) -> tuple[Geometry, Propose]:
        geometry = geometry_of(state.mixture.means, state.adaptation.factors)
        size, jumps = len(geometry.means), state.adaptation.tuning
        local = jnp.eye(size, dtype=layout.dtype) if jumps is None else normalize(jumps.means)
        shares = walk.with_global(local, global_weight)
        propose = functools.partial(
            walk.propose,
            geometry,
            region_rule=region_rule,
            shares=shares,
            cumulative_shares=accumulate(shares),
            scales=jnp.full(size + 1, walk.optimal_scale(layout.size), layout.dtype),
        )
        return geometry, lambda place, noise, _: propose(place, noise)

    logdensity = over_chains(logdensity_fn, layout, layout.dtype)
    return Kernel(logdensity, walk.NUM_UNIFORMS, prepare, region_rule, learn)


def _one_region(geometry: Geometry, place: Place) -> Array:
    return jnp.zeros(place.position.shape[1], np.int32)


def _learn_jumps(state: State, block: Batch, axes: Axes) -> State:
    jumps = state.adaptation.tuning
    size, dtype = len(jumps.tries), jumps.tries.dtype
    used, origin = one_hot(block.component, size, dtype), one_hot(block.origin, size, dtype).T
    tries, total = lax.psum((used @ origin, (used * block.squared_jump[None]) @ origin), axes)
    all_tries = jumps.tries + tries
    means = jumps.means + (total - tries * jumps.means) / all_tries
    return with_tuning(state, Jumps(all_tries, means))


def _check_regions(region_fn: Callable, layout: Layout, positions: Tree, size: int) -> None:
    output = jax.eval_shape(region_fn, abstract_position(layout))
    if getattr(output, "shape", None) != () or output.dtype.kind not in "biu":
        raise TypeError(
            f"region_fn must return one integer or bool, but returned {output}. Return the "
            "number of the position's region, such as x[0] > 0."
        )
    regions = jax.vmap(region_fn)(positions)
    if not is_traced(regions):
        regions = np.asarray(regions, int)
        for chain in np.flatnonzero((regions < 0) | (regions >= size))[:1]:
            raise ValueError(
                f"region_fn must return a region from 0 to {size - 1}, but returned "
                f"{regions[chain]} for chain {chain}. Give the mixture one component per region."
            )
