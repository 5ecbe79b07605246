"""Which guessed symmetries to fold by, and by which coordinates."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.method import folds
from raptor_jax.method.climbing import climb
from raptor_jax.method.components import Shape
from raptor_jax.method.curvature import Peak, measure
from raptor_jax.method.density import Density
from raptor_jax.method.folds import Order, Orders
from raptor_jax.method.starts import Probe, spread_starts, within_reach
from raptor_jax.space.exchanges import Guess
from raptor_jax.space.periodic import wrap

_HIGHEST = 16  # ends of climbs, by which the blocks are judged
_LEAST_DIP = 0.1  # between a peak and its image, or else they are one point
_APART = 4.0  # deviations, beyond which a wider gap between two blocks is hardly better


def chosen_orders(whole: Density, key: Array, probe: Probe) -> tuple[Orders, Array]:
    """One for each guess, and the calls made. One that makes no separate copies is off."""
    sizes, keys = whole.sizes, streams.split(key, 2)
    if not whole.guesses:
        return (), jnp.zeros((), whole.dtype)
    starts = within_reach(whole, spread_starts(whole, keys[0], sizes.climbs))
    starts = jnp.where(np.arange(sizes.climbs)[None] % 2 == 0, probe.points, starts)
    units = jnp.broadcast_to(whole.units[:, None], starts.shape)
    ends, num_steps = climb(whole.slopes, starts, units, 0 * units, sizes.climb_steps)
    # A climb that does not end may be going down the neck of a funnel.
    values = jnp.where(ends.is_converged | ~ends.is_converged.any(), ends.values, -np.inf)
    heights, best = lax.top_k(values, _HIGHEST)
    best = jnp.where(heights > heights[0] - sizes.dimension / 2 - 1, best, best[0])
    tops, heights = ends.points[:, best], ends.values[best]

    first = Shape.upright(tops[:, 0], whole.units / 3, sizes.rank)
    peak, calls = measure(whole, keys[1], first, Peak.none(first), jnp.array(True))
    steps = (folds.images(whole, tops) - tops[:, None]).swapaxes(0, 1)
    middles = folds.heights_at(whole, tops[:, None] + wrap(steps, whole.periods).swapaxes(0, 1) / 2)
    orders = tuple(
        Order((own < heights[None] - _LEAST_DIP).any(), *_keys(guess, tops, peak.shape))
        for guess, own in zip(whole.guesses, middles, strict=True)
    )
    calls += num_steps.astype(calls.dtype) * (sizes.climbs * whole.gradient_calls)
    return orders, calls + steps[:, 0].size


def _keys(guess: Guess, tops: Array, shape: Shape) -> tuple[Array, Array]:
    """The rows whose order best tells the copies apart, and their deviation given the others."""
    options = np.array(guess.keys or [[0] * guess.exchange.size], np.int32)
    scales = jnp.median(shape.conditional_deviations[options[:, 1:]], 1)
    values = jnp.where(options[:, :, None] < 0, 0, tops[options])
    gaps = jnp.diff(jnp.sort(values, 1), axis=1) / scales[:, None, None]
    best = jnp.nan_to_num(jnp.tanh(gaps / _APART).mean((1, 2))).argmax()
    return jnp.asarray(options)[best], scales[best]
