"""Many L-BFGS climbs at once.

A library's line search loops inside each iteration, so under `vmap` every climb would wait for the
slowest. Here each iteration makes one density call, and a climb whose step fails just tries a
shorter one in the next.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from raptor_jax.base.backend import (
    Array,
    divide,
    finite_or_lowest,
    namespace,
    scan,
    while_loop,
    with_row,
)
from raptor_jax.method.loops import repeat, repeat_while

# Lengths are in units of each coordinate's scale.
MEMORY = 8  # of L-BFGS: more costs compilation and saves few steps
TOLERANCE = 1e-4  # a climb ends when its steps promise less than this rise in log density
FIRST_STEP, STEP_GROWTH = 0.3, 3  # short enough to stay in a basin, and long within ten steps
BACKTRACKS = 0.3, 0.05  # a failed step shrinks by the first, and by the second if it fell far
FAR_FALL = 10  # a step fell far if it lost this many times what it promised to gain
STALLS = 2  # steps in a row that end a climb, since the first may only have been too short
CLIMB_BLOCK = 8  # steps between looks at whether all have ended, where a look stalls the device
GUIDED_STRAGGLERS = 4  # as STRAGGLERS, along a map's axes, where a sound climb is short
STRAGGLERS, GRACE = 16, 4  # after a GRACEth of its steps, a batch leaves its slowest 1 in 16


class Ends(NamedTuple):
    """Where the climbs ended."""

    points: Float[Array, "d n"]
    values: Float[Array, " n"]
    gradients: Float[Array, "d n"]
    is_converged: Bool[Array, " n"]


class _Climbs(NamedTuple):
    """In units of the scales, and from the starts. The last axis is the climb."""

    point: Array
    value: Array
    gradient: Array
    step: Array
    stalls: Array

    @property
    def has_ended(self) -> Array:
        return self.stalls >= STALLS


class _Memory(NamedTuple):
    """The last steps, and how the gradient fell over each. All climbs write to the same slot."""

    num_steps: Array
    steps: Float[Array, "slot d n"]
    falls: Float[Array, "slot d n"]
    weights: Float[Array, "slot n"]
    """One over the product of the two, or zero."""


def value_and_gradient(
    logdensity: Callable[[Array], Array], is_differentiable: bool, points: Array, scales: Array
) -> tuple[Array, Array]:
    """By automatic differentiation, or else by central differences at a fraction of `scales`."""
    if is_differentiable:
        values, pullback = jax.vjp(logdensity, points)
        return values, pullback(jnp.ones_like(values))[0]
    return differences(logdensity, len(points), points, scales)


def differences(
    logdensity: Callable[[Array], Array], count: Array, points: Array, scales: Array
) -> tuple[Array, Array]:
    """The values, and central differences along the first so many axes. The rest get zero."""
    epsilon, rows = float(np.finfo(points.dtype).eps), np.arange(len(points))[:, None]
    widths = jnp.maximum(4 * epsilon ** (1 / 3) * scales, 16 * epsilon * abs(points))

    def probe(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        steps = jnp.where(rows == number // 2, jnp.where(number % 2 == 0, widths, -widths), 0)
        values = logdensity(points + steps)
        slopes = jnp.where(steps != 0, values[None] * jnp.sign(steps), 0)
        return jnp.where(number < 0, values, carry[0]), carry[1] + slopes

    values, rises = repeat(2 * count, probe, (points[0], jnp.zeros_like(points)), first=-1)
    return values, rises / (2 * widths)


def slopes(evaluate: Callable[..., tuple[Array, Array]], *inputs: Array) -> tuple:
    """The values and gradients that one call of `climb` gives, in far less code."""
    values, gradients = evaluate(*inputs)
    is_sound = jnp.isfinite(values) & jnp.isfinite(gradients).all(0)
    return finite_or_lowest(values), jnp.where(is_sound[None], gradients, 0)


def climb(
    evaluate: Callable[[Array, Array], tuple[Array, Array]],
    points: Float[Array, "d n"],
    scales: Float[Array, "d n"],
    normals: Float[Array, "d n"],
    max_calls: Array,
    is_blocked: bool = False,
    axes: tuple[str, ...] = (),
    may_stop: Callable[[Array, Array], Array] | None = None,
) -> tuple[Ends, Array]:
    """Climb from every point; also returns the calls to `evaluate(points, scales)`.

    Each climb keeps to the plane through its start that has its normal, unless that is zero.
    With `max_calls` = 1 this is the values and gradients at the points, unless `is_blocked`.
    If the points are split over a mesh's `axes`, all devices stop together. `may_stop` takes
    points and their values, and says which climbs need go no further.
    """
    xp, normals = namespace(points), scales * normals
    normals = divide(normals, xp.sqrt((normals**2).sum(0, keepdims=True)))
    zeros = xp.zeros_like(points)
    start = _Climbs(zeros, zeros[0] - np.inf, zeros, zeros, zeros[0])

    def iterate(carry: tuple[_Climbs, _Memory]) -> tuple[_Climbs, _Memory]:
        climbs, memory = carry
        tried = points + scales * (climbs.point + climbs.step)
        values, gradients = evaluate(tried, scales)
        gradients = scales * gradients
        gradients -= normals * (normals * gradients).sum(0, keepdims=True)
        climbs, memory = _update(climbs, memory, finite_or_lowest(values), gradients)
        if may_stop is not None:
            is_over = may_stop(tried, values) & (values == climbs.value)
            climbs = climbs._replace(stalls=climbs.stalls + STALLS * is_over)
        return climbs, memory

    def is_climbing(carry: tuple[_Climbs, _Memory]) -> Array:
        climbs, memory = carry
        is_late = memory.num_steps >= max_calls // GRACE
        stragglers = STRAGGLERS if may_stop is None else GUIDED_STRAGGLERS
        counts = points.shape[1], (~climbs.has_ended).sum()
        count, active = lax.psum(counts, axes) if axes else counts
        return (memory.num_steps < max_calls) & (active > is_late * (count // stragglers))

    def iterate_block(carry: tuple[_Climbs, _Memory]) -> tuple[_Climbs, _Memory]:
        return lax.fori_loop(0, CLIMB_BLOCK, lambda _, carry: iterate(carry), carry)

    steps, falls = (xp.zeros((MEMORY, *points.shape), points.dtype) for _ in range(2))
    memory = _Memory(np.int32(0), steps, falls, 0 * steps[:, 0])
    body = iterate_block if is_blocked else iterate
    loop = while_loop if xp is np else repeat_while
    climbs, memory = loop(is_climbing, body, (start, memory))
    ends = points + scales * climbs.point
    return Ends(ends, climbs.value, climbs.gradient / scales, climbs.has_ended), memory.num_steps


def _update(
    old: _Climbs, memory: _Memory, value: Array, gradient: Array
) -> tuple[_Climbs, _Memory]:
    """Take in the values and gradients at `old.point + old.step`."""
    xp = namespace(value)
    promise, length = (old.gradient * old.step).sum(0), abs(old.step).max(0)
    is_better = value > old.value + TOLERANCE * promise
    gradient = xp.where(xp.isfinite(gradient).all(0, keepdims=True), gradient, 0)
    point = old.point + old.step

    # A step that failed, or along which the density is not concave, enters the memory as zero.
    is_concave = is_better & ((gradient * old.step).sum(0) < promise)
    step, fall = (xp.where(is_concave[None], x, 0) for x in (old.step, old.gradient - gradient))
    ascent, memory = _ascent(memory, step, fall, gradient)
    is_uphill = is_concave & ((ascent * gradient).sum(0) > 0)

    # Without a direction from L-BFGS, stride out along the gradient, which may be huge.
    direction = xp.where(is_uphill[None], ascent, gradient)
    size = abs(direction).max(0)
    longer = STEP_GROWTH * length
    reach = xp.where(length > 0, longer, FIRST_STEP / len(point) ** 0.5)
    reach = xp.where(is_uphill, xp.minimum(size, xp.maximum(longer, 1)), reach)
    step = direction * (reach / xp.where(size > 0, size, 1))[None]

    floor = TOLERANCE + 2 * float(np.finfo(value.dtype).eps) * abs(old.value)
    is_stalled = (promise <= floor) & (is_concave | ~is_better)
    stalls = xp.where(is_stalled | old.has_ended, old.stalls + 1, 0)
    is_near = value > old.value - FAR_FALL * promise
    shrink = xp.where(is_near, *BACKTRACKS).astype(value.dtype)
    climbs = jax.tree.map(
        lambda new, kept: xp.where(xp.broadcast_to(is_better, new.shape), new, kept),
        _Climbs(point, value, gradient, step, stalls),
        old._replace(step=shrink[None] * old.step, stalls=stalls),
    )
    return climbs, memory


def _ascent(memory: _Memory, step: Array, fall: Array, gradient: Array) -> tuple[Array, _Memory]:
    """The two-loop recursion (Nocedal and Wright, 2006, 7.4), once the last step is remembered.

    Optax's, under `vmap`, transposes the whole memory at every step and is three times as slow.
    """
    xp = namespace(gradient)
    bend, newest = (step * fall).sum(0), memory.num_steps % MEMORY
    news = step, fall, xp.where(bend > 0, 1 / bend, 0)
    steps, falls, weights = (with_row(x, newest, y) for x, y in zip(memory[1:], news, strict=True))
    slots = (newest - xp.arange(MEMORY, dtype=np.int32)) % MEMORY

    def backwards(direction: Array, slot: Array) -> tuple[Array, Array]:
        share = weights[slot] * (steps[slot] * direction).sum(0)
        return direction - share[None] * falls[slot], share

    def forwards(direction: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        slot, share = inputs
        share -= weights[slot] * (falls[slot] * direction).sum(0)
        return direction + share[None] * steps[slot], None

    direction, shares = scan(backwards, gradient, slots)
    direction *= divide(bend, (fall**2).sum(0))[None]
    direction, _ = scan(forwards, direction, (slots, shares), reverse=True)
    return direction, _Memory(memory.num_steps + 1, steps, falls, weights)
