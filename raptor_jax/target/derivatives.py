"""Keeping derivatives out of a run. Only the evidence has one: see `result.gradient`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from raptor_jax.base.backend import Array, Tree, is_traced, without_derivatives
from raptor_jax.target.tracing.capturing import Capture

_FIXED_BOUNDS = (
    "The evidence cannot be differentiated by the bounds, since the draws say nothing of the mass "
    "that they would let in. Sample on a fixed box, and move the bounds into the density as a "
    "change of variables."
)
_NO_GRADIENT = (
    "The evidence can be differentiated only if the density can, but JAX could not trace its "
    "gradient. Give it a jax.custom_jvp, or apply jax.lax.stop_gradient to its data."
)


def fixed_bounds(bounds: Tree) -> Tree:
    return _refusing(_FIXED_BOUNDS, bounds)


def held_fixed(density: Capture) -> Capture:
    """The density of a run, which no derivative passes through."""
    operands = density.operands
    if density.template.gradient is None:
        operands = _refusing(_NO_GRADIENT, operands)
    operands, is_seen = _watched(operands)
    density = density._replace(operands=operands)
    # Inside `jax.jit` there is no telling what will be differentiated later.
    if not (is_seen or is_traced(jax.device_put(0.0))):
        density = density._replace(original=None)
    return density


def is_differentiated(data: list[Array]) -> Array:
    """One if a derivative is taken by any of the data, and otherwise zero.

    It is an array, since `jax.grad` may be applied to a jitted function long after it was traced.
    """
    return without_derivatives(_flag(data))


@jax.custom_jvp
def _flag(data: list[Array]) -> Array:
    return jnp.zeros((), np.float32)


@functools.partial(_flag.defjvp, symbolic_zeros=True)
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    is_moved = not all(isinstance(tangent, SymbolicZero) for tangent in tangents[0])
    return _flag(*primals) * (not is_moved) + is_moved, jnp.zeros((), np.float32)


def _watched(tree: Tree) -> tuple[Tree, bool]:
    """The tree without its derivatives, and whether any was being taken."""
    seen: list[bool] = []
    return _on_derivative(lambda: seen.append(True), tree), bool(seen)


def _refusing(message: str, tree: Tree) -> Tree:
    def refuse() -> None:
        raise TypeError(message)

    return _on_derivative(refuse, tree)


def _on_derivative(react: Callable[[], None], tree: Tree) -> Tree:
    if not is_traced(tree):
        return tree

    @jax.custom_jvp
    def same(leaf: Array) -> Array:
        return leaf

    @functools.partial(same.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple:
        if not isinstance(tangents[0], SymbolicZero):
            react()
        return primals[0], tangents[0]

    return without_derivatives(jax.tree.map(lambda x: same(x) if is_traced(x) else x, tree))
