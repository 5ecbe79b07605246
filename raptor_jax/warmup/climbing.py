"""Many L-BFGS climbs at once.

Optax supplies the direction. Its line search loops inside each iteration, so under `vmap` every
climb would wait for the slowest. Here each iteration makes one density call, and a climb whose
step fails just tries a shorter one in the next.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Bool, Float

from raptor_jax.base.backend import Array, Tree, choose
from raptor_jax.warmup.problem import finite_or_lowest

_DIRECTIONS = optax.scale_by_lbfgs(memory_size=6)
_TOLERANCE = 1e-4  # a climb ends when its steps promise less than this rise in log density


class Summits(NamedTuple):
    """Where the climbs ended."""

    points: Float[Array, "d n"]
    values: Float[Array, " n"]
    gradients: Float[Array, "d n"]
    is_converged: Bool[Array, " n"]


class _Climb(NamedTuple):
    """One climb, in units of its scales and from its start."""

    point: Array
    value: Array
    gradient: Array
    step: Array
    memory: Tree
    stalls: Array


def value_and_gradient(
    logdensity: Callable[[Array], Array], is_differentiable: bool, points: Array, scales: Array
) -> tuple[Array, Array]:
    """By automatic differentiation, or else by central differences at a fraction of `scales`."""
    if is_differentiable:
        values, pullback = jax.vjp(logdensity, points)
        return values, pullback(jnp.ones_like(values))[0]
    dimension, epsilon = len(points), float(np.finfo(points.dtype).eps)
    widths = jnp.maximum(4 * epsilon ** (1 / 3) * scales, 16 * epsilon * abs(points))
    identity = np.eye(dimension, dtype=points.dtype)
    signs = np.concatenate([identity, -identity, 0 * identity[:1]])
    values = lax.map(lambda sign: logdensity(points + sign[:, None] * widths), signs)
    return values[-1], (values[:dimension] - values[dimension:-1]) / (2 * widths)


def climb(
    evaluate: Callable[[Array, Array], tuple[Array, Array]],
    points: Float[Array, "d n"],
    scales: Float[Array, "d n"],
    max_calls: Array,
) -> tuple[Summits, Array]:
    """Climb from every point; also returns the calls to `evaluate(points, scales)`.

    With `max_calls` = 1 this is just the values and gradients at the points.
    """
    zeros = jnp.zeros_like(points.T)
    lowest = jnp.full_like(points[0], -jnp.inf)
    memory = jax.vmap(_DIRECTIONS.init)(zeros)
    start = _Climb(zeros, lowest, zeros, zeros, memory, jnp.zeros(len(zeros), np.int32))

    def iterate(carry: tuple[_Climb, Array]) -> tuple[_Climb, Array]:
        climbs, calls = carry
        values, gradients = evaluate(points + scales * (climbs.point + climbs.step).T, scales)
        return jax.vmap(_update)(
            climbs, finite_or_lowest(values), (scales * gradients).T
        ), calls + 1

    def is_climbing(carry: tuple[_Climb, Array]) -> Array:
        climbs, calls = carry
        stragglers = jnp.where(calls < max_calls // 4, 0, len(zeros) // 16)
        return (calls < max_calls) & ((climbs.stalls < 2).sum() > stragglers)

    climbs, calls = lax.while_loop(is_climbing, iterate, (start, np.int32(0)))
    ends = points + scales * climbs.point.T
    return Summits(ends, climbs.value, climbs.gradient.T / scales, climbs.stalls >= 2), calls


def _update(old: _Climb, value: Array, gradient: Array) -> _Climb:
    """Take in the value and gradient at `old.point + old.step`."""
    promise = (old.gradient * old.step).sum()
    is_better = value > old.value + 1e-4 * promise
    gradient = jnp.where(jnp.isfinite(gradient).all(), gradient, 0)
    point, length = old.point + old.step, _norm(old.step)

    # Where the density is not concave along the step, forget the past and stride out.
    is_concave = ((old.gradient - gradient) * old.step).sum() > 0
    memory = choose(is_concave, old.memory, _DIRECTIONS.init(point))
    descent, memory = _DIRECTIONS.update(-gradient, memory, point)
    is_uphill = is_concave & ((descent * gradient).sum() < 0)
    direction = jnp.where(is_uphill, -descent, gradient)
    size = _norm(direction)
    reach = jnp.where(length > 0, 4 * length, 0.3)
    reach = jnp.where(is_uphill, jnp.minimum(size, jnp.maximum(reach, 1)), reach)
    step = direction * (reach / jnp.where(size > 0, size, 1))

    floor = _TOLERANCE + 2 * float(np.finfo(value.dtype).eps) * abs(old.value)
    is_stalled = (promise <= floor) & (is_concave | ~is_better) & ~(is_better & (length == 0))
    stalls = jnp.where(is_stalled | (old.stalls >= 2), old.stalls + 1, 0)
    shrink = jnp.where(value > old.value - 10 * promise, 0.3, 0.05).astype(value.dtype)
    retry = old._replace(step=shrink * old.step, stalls=stalls)
    return choose(is_better, _Climb(point, value, gradient, step, memory, stalls), retry)


def _norm(vector: Array) -> Array:
    """Safe from overflow, since gradients far from the mass can be huge."""
    top = jnp.maximum(abs(vector).max(), float(np.finfo(vector.dtype).tiny))
    return top * jnp.sqrt(((vector / top) ** 2).sum())
