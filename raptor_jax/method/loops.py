"""Control flow for loops that call the density.

Each carries its own condition, so a host that runs the turns one by one needs no program for it.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from raptor_jax.base.backend import Array, Tree

T = TypeVar("T")


def repeat_while(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    def turn(flagged: tuple[Array, T]) -> tuple[Array, T]:
        carry = body(flagged[1])
        return goes_on(carry), carry

    return lax.while_loop(lambda flagged: flagged[0], turn, (goes_on(carry), carry))[1]


def repeat(count: Array, body: Callable[[Array, T], T], carry: T, first: Array = 0) -> T:
    """`body(index, carry)`, from the `first` index up to `count`."""
    start = jnp.asarray(first, np.int32), carry
    return repeat_while(lambda x: x[0] < count, lambda x: (x[0] + 1, body(*x)), start)[1]


def only_if(is_needed: Array, function: Callable[[T], T], carry: T) -> T:
    """Under `jax.vmap`, `lax.cond` would always run, on a copy of the data for each fit."""
    return lax.while_loop(
        lambda x: x[0], lambda x: (np.False_, function(x[1])), (is_needed, carry)
    )[1]


def in_turn(function: Callable[[Array], Tree], rows: Array) -> Tree:
    """As `lax.map`."""
    rows, shapes = jnp.asarray(rows), jax.eval_shape(function, rows[0])

    def fill(index: Array, stacks: Tree) -> Tree:
        return jax.tree.map(lambda x, y: x.at[index].set(y), stacks, function(rows[index]))

    empty = jax.tree.map(lambda x: jnp.zeros((len(rows), *x.shape), x.dtype), shapes)
    return repeat(len(rows), fill, empty)
