"""Adaptation rules: how a block of draws from all chains changes a state."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, one_hot, softmax, take
from raptor_jax.base.checks import check_range
from raptor_jax.mixture.em import keep_last_good, update
from raptor_jax.mixture.factors import gaussian_scores, squared_distances
from raptor_jax.samplers.kernel import Axes, Batch
from raptor_jax.samplers.state import State


def rule(pooling: str, pseudo_count: float | None) -> Callable[..., State]:
    """Online EM with these options, once they are checked."""
    if pooling not in ("block", "sequential"):
        raise ValueError(
            f'pooling must be "block" or "sequential", but got {pooling!r}. Leave it out for the '
            "fast default."
        )
    if pseudo_count is not None:
        check_range("pseudo_count", pseudo_count, 1)
    return functools.partial(_learn, pooling=pooling, pseudo_count=pseudo_count)


def _learn(
    state: State,
    block: Batch,
    axes: Axes,
    *,
    pooling: str,
    pseudo_count: float | None,
    by_region: bool = False,
    periods: Array | None = None,
) -> State:
    """Online EM, pooled over chains (the paper's INCA).

    With `by_region`, a draw belongs wholly to the component of its region. With "sequential"
    pooling, every draw has an E-step and an M-step of its own, chain after chain.
    """

    def absorb_draws(state: State, position: Array, distances: Array, region: Array) -> State:
        weights = state.mixture.weights
        if by_region:
            responsibilities = one_hot(region, len(weights), weights.dtype)
        else:
            log_scales = state.adaptation.factors.log_scales[:-1] - jnp.log(weights)
            responsibilities = softmax(gaussian_scores(log_scales, distances))
        return _update(state, position, responsibilities, axes, pseudo_count, periods)

    if pooling == "block":
        return absorb_draws(state, block.position, block.distances, block.region)
    if axes:
        raise ValueError(
            'mesh needs pooling="block", but the sampler has pooling="sequential", which passes '
            "through the chains one by one. Drop one of the two."
        )

    def absorb_one(state: State, draw: tuple[Array, Array]) -> tuple[State, None]:
        position, region = draw[0][:, None], draw[1][None]
        factors = take(state.adaptation.factors, slice(-1))
        distances = squared_distances(state.mixture.means, factors, position, periods)
        return absorb_draws(state, position, distances, region), None

    return lax.scan(absorb_one, state, (block.position.T, block.region))[0]


def _update(
    state: State,
    points: Array,
    responsibilities: Array,
    axes: Axes,
    pseudo_count: float | None,
    periods: Array | None,
) -> State:
    old, adaptation = state.mixture, state.adaptation
    if pseudo_count is None:
        pseudo_count = 10 * len(old.weights) * (len(points) + 1)
    count = streams.as_float(adaptation.count, points.dtype) + jnp.asarray(
        pseudo_count, points.dtype
    )
    size = points.shape[1] * (lax.axis_size(axes) if axes else 1)

    pool = functools.partial(lax.psum, axis_name=axes)
    new = update(old, count, points, responsibilities, periods, pool)
    is_finite = jnp.isfinite(new.weights).all() & jnp.isfinite(new.means).all()
    new = jax.tree.map(functools.partial(jnp.where, is_finite), new, old)

    excess = adaptation.global_excess * (count / (count + size))
    covariances, factors = keep_last_good(
        jnp.concatenate([new.covariances, (new.marginal_covariance() + excess)[None]]),
        jnp.concatenate([old.covariances, adaptation.global_covariance[None]]),
        adaptation.factors,
    )
    adaptation = adaptation._replace(
        count=streams.advance(adaptation.count, size),
        global_covariance=covariances[-1],
        global_excess=excess,
        factors=factors,
    )
    return state._replace(mixture=new._replace(covariances=covariances[:-1]), adaptation=adaptation)
