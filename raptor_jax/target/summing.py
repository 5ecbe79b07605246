"""A density summed over integers that are independent given the rest, such as a mixture's labels.

The log density is then a sum of one term for each. So changing them one at a time gives all their
conditional distributions, with calls in proportion to their number. If the density's code shows
those terms, and each is known by its integer, all can be changed in one call.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.space.integers import Integers, Treatment
from raptor_jax.target.compiling import Program
from raptor_jax.target.tracing.terms import terms_of

_ROUNDINGS = 64
_MOST_STRAY = 0.01  # nats
_ASTRAY, _STRAYS = 1 / 16, 3  # the share of draws that stray, and in how many of their integers


def owners_of(
    logdensity: Callable[[Array], Array], points: Float[Array, "n D"], own: Treatment
) -> tuple[int, ...]:
    """For each term, the one integer that changes it, or else their number. Empty if there is none.

    The points have the integers at their base.
    """
    rows, lowest, counts = (np.array(x)[:, None] for x in own[:3])
    values = lowest + np.arange(counts.max()) % counts
    is_changed = rows[..., None] == np.arange(points.shape[1])

    def both(point: Array) -> tuple[Array, Array]:
        return logdensity(point), terms_of(logdensity, point)

    program, is_moved = Program(jax.vmap(both), is_brief=True), np.zeros((len(rows), 1), bool)
    for point in points:
        singles = np.where(is_changed, values[..., None], point).reshape(-1, len(point))
        try:
            totals, terms = map(np.asarray, program(np.vstack([point, singles], dtype=point.dtype)))
        except Exception:  # JAX's traces have changed their form, which costs only speed
            return ()
        slack = _ROUNDINGS * np.finfo(point.dtype).eps
        sums = np.nan_to_num(terms.sum(1), nan=-np.inf, neginf=-np.inf)
        if not np.allclose(sums, totals, slack, slack * (1 + abs(terms[0]).sum())):
            return ()
        is_same = np.isclose(terms[1:], terms[0], slack, slack)
        is_moved = is_moved | ~is_same.reshape(*values.shape, -1).all(1)
    if (is_moved.sum(0) > 1).any():
        return ()
    return tuple(np.where(is_moved.any(0), is_moved.argmax(0), len(rows)).tolist())


def summed(
    logdensity: Callable[[Array], Array],
    point: Float[Array, " D"],
    sampled: Float[Array, " d"],
    integers: Integers,
) -> tuple[Array, Float[Array, " D"], Array]:
    """The log of the sum, the point with its integers drawn given the rest, and their log chance.

    `point` has them at their base. The draw takes its noise from the digits of `sampled`, so it
    can be worked out again from a stored position.
    """
    own = integers.treatment
    rows, lowest, counts = (np.array(x)[:, None] for x in own[:3])
    steps = np.arange(counts.max())[None]

    def at(point: Array, values: Int[Array, "row 1"]) -> Array:
        return point.at[rows[:, 0]].set((values + lowest)[:, 0].astype(point.dtype))

    def changes(point: Array, others: Int[Array, "row other"]) -> tuple[Array, Array]:
        """The log density at the point, and the gain by each single change."""
        if own.owners:
            copies = jnp.vstack([point, jax.vmap(at, (None, 0))(point, others.T[..., None])])
            terms = jax.vmap(lambda x: terms_of(logdensity, x))(copies)
            if terms.shape[1] == len(own.owners):  # a checkpoint may come from another JAX
                gains = jax.ops.segment_sum(
                    (terms[1:] - terms[:1]).T, np.array(own.owners), len(rows) + 1
                )
                # A term that seemed to have no integer must not turn out to have one.
                is_stray = (abs(gains[-1]) > _MOST_STRAY).any() & (not integers.is_weighed)
                return jnp.where(is_stray, jnp.nan, logdensity(point)), gains[:-1]
        is_changed = np.repeat(rows, others.shape[1], 0) == np.arange(len(point))[None]
        values = (others + lowest).reshape(-1, 1).astype(point.dtype)
        found = jax.vmap(logdensity)(
            jnp.vstack([point, jnp.where(is_changed, values, point[None])])
        )
        return found[0], (found[1:] - found[0]).reshape(others.shape)

    # First from the base, only to find the likeliest values: differences from there keep their
    # digits. It also shows the values that have no mass, whose gradients may be NaN.
    values = (np.array(own.base)[:, None] - lowest + steps) % counts
    rough = changes(lax.stop_gradient(point), values[:, 1:])[1]
    rough = jnp.where((steps[:, 1:] < counts) & (rough > -jnp.inf), rough, -jnp.inf)
    rough = jnp.pad(lax.stop_gradient(rough), [(0, 0), (1, 0)])
    order = (rough.argmax(1)[:, None] + steps) % steps.size
    values, rough = (jnp.take_along_axis(jnp.asarray(x), order, 1) for x in (values, rough))
    is_open = rough[:, 1:] > -jnp.inf
    top, gains = changes(at(point, values[:, :1]), jnp.where(is_open, values[:, 1:], values[:, :1]))
    gains = jnp.pad(jnp.where(is_open, gains, -jnp.inf), [(0, 0), (1, 0)])
    total = jnp.where(top > -jnp.inf, top + jax.nn.logsumexp(gains, 1).sum(), top)

    uniforms = streams.uniform(_key_of(sampled), (len(rows) + 1, steps.size), point.dtype)
    chances = jnp.nan_to_num(jax.nn.softmax(lax.stop_gradient(gains), 1))
    # Some draws stray from the sum, so that values to which it gives no mass are tried too.
    straying = min(_STRAYS / len(rows), 1)
    astray = (1 - straying) * chances + straying * ((order < counts) / counts).astype(point.dtype)
    share = _ASTRAY * integers.is_weighed
    logs = jnp.log(jnp.stack([chances, astray]))
    noisy = jnp.where(uniforms[-1, 0] < share, logs[1], logs[0]) - jnp.log(-jnp.log(uniforms[:-1]))
    drawn = noisy.argmax(1)[:, None]
    each = jnp.take_along_axis(logs, drawn[None], 2).sum((1, 2))
    log_chance = jax.nn.logsumexp(each, b=np.array([1 - share, share], point.dtype))
    return total, at(point, jnp.take_along_axis(values, drawn, 1)), log_chance


@jax.custom_jvp
def weight_beside(weight: Array, total: Array) -> Array:
    """The weight. Where a gradient is taken, the total stands in for it, since that is smooth."""
    return weight


weight_beside.defjvp(lambda primals, tangents: (primals[1], tangents[1]))


def _key_of(point: Array) -> Array:
    words = lax.bitcast_convert_type(lax.stop_gradient(point).astype(np.float32), np.uint32)
    mixed = streams.threefry(
        (np.uint32(0), np.uint32(0)), words, np.arange(len(words), dtype=np.uint32)
    )
    return jnp.stack([half.sum(dtype=np.uint32) for half in mixed])
