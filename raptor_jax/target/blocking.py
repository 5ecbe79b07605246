"""Evaluating a large density a few points at a time.

Its arrays for a whole batch would not fit in an accelerator's memory, or in a CPU's cache, and its
gradient then takes up to seven times as long.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from raptor_jax.base.backend import Array, Tree

_CACHED = 2**16  # numbers in a block's largest array; a gradient keeps several such
_ON_DEVICE = 2**27  # likewise: a few of them take a small card's memory, and keep a large one busy
_LEAST_WIDTH = 8  # fewer points would leave products with the data waiting for memory

Batched = Callable[[Float[Array, "d n"]], Float[Array, " n"]]


def block_width(largest: int, is_on_cpu: bool) -> int:
    """The points at once. `largest` is the size of the density's largest array, for one point."""
    most, least = (_CACHED, _LEAST_WIDTH) if is_on_cpu else (_ON_DEVICE, 1)
    return max(2 ** ((most // largest).bit_length()) // 2, least)


def mapped(function: Callable[[Array], Tree], width: int, points: Float[Array, "d n"]) -> Tree:
    """So many points at a time. The last axis of every output is the point."""

    def joined(stack: Array) -> Array:
        return jnp.moveaxis(stack, 0, -2).reshape(*stack.shape[1:-1], -1)[..., : points.shape[1]]

    padded = jnp.pad(points, [(0, 0), (0, -points.shape[1] % width)], "edge")
    blocks = padded.reshape(len(points), -1, width).swapaxes(0, 1)
    return jax.tree.map(joined, lax.map(function, blocks))


def in_blocks(function: Batched, width: int) -> Batched:
    def with_gradients(points: Array) -> tuple[Array, Array]:
        values, pullback = jax.vjp(function, points)
        return values, pullback(jnp.ones_like(values))[0]

    # Left to itself, reverse mode would keep every block's arrays until the last was done.
    @jax.custom_jvp
    def blocked(points: Array) -> Array:
        return mapped(function, width, points)

    @blocked.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        values, gradients = mapped(with_gradients, width, primals[0])
        return values, (gradients * tangents[0]).sum(0)

    return lambda points: function(points) if points.shape[1] <= width else blocked(points)
