"""Decompositions of stacks of matrices, on NumPy or JAX."""

import contextlib
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from raptor_jax.base.backend import Array, Tree, namespace

_SMALL_WORK = 4096  # matrices times their size cubed: far below what JAX shares among threads


def cholesky(matrices: Array) -> Array:
    """Lower factors; NaN for any matrix that is not positive definite."""
    if namespace(matrices) is jnp:
        return _on_one_thread(jnp.linalg.cholesky, matrices)
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(matrices)
    if len(matrices) == 1:
        return np.full_like(matrices, np.nan)
    return np.concatenate([cholesky(matrix[None]) for matrix in matrices])


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Rising eigenvalues, and the eigenvectors as columns."""
    if namespace(matrices) is np:
        return np.linalg.eigh(matrices)
    return _on_one_thread(lambda stack: tuple(jnp.linalg.eigh(stack)), matrices)


def invert_lower(factors: Array) -> Array:
    """Inverses of lower triangular matrices."""
    if namespace(factors) is np:
        # The transpose needs no pivoting, so the result is exactly triangular at any scale.
        return np.linalg.inv(factors.mT).mT
    if not 16 < factors.shape[-1] <= 128:
        return _on_one_thread(_solve, factors)
    # At these sizes BLAS starts threads, which cost more than the work and fight with XLA's.
    return lax.platform_dependent(factors, cpu=_substitute, default=_solve)


def _identity_like(matrices: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)


def _solve(factors: Array) -> Array:
    return lax.linalg.triangular_solve(factors, _identity_like(factors), left_side=True, lower=True)


def _substitute(factors: Array) -> Array:
    identity = _identity_like(factors)

    def solve_row(row: Array, inverse: Array) -> Array:
        known = (factors[:, row, None, :] @ inverse)[:, 0]
        return inverse.at[:, row].set((identity[:, row] - known) / factors[:, row, row, None])

    return lax.fori_loop(0, factors.shape[-1], solve_row, jnp.zeros_like(factors))


def _on_one_thread(decompose: Callable[[Array], Tree], matrices: Array) -> Tree:
    """`decompose(matrices)`, with LAPACK given only a little work in each call, under `vmap` too.

    On CPUs, JAX 0.10 shares a large stack among XLA's threads, and blocks one of them until the
    rest are done. As many such calls at once as there are threads wait for each other for ever,
    which happens when a mesh has a device for every core.
    """

    def in_turns(matrices: Array) -> Tree:
        leading, size = matrices.shape[:-2], matrices.shape[-1]
        count, width = math.prod(leading), max(_SMALL_WORK // size**3, 1)
        if count <= width:
            return decompose(matrices)
        index = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
        parts = lax.map(decompose, matrices.reshape(count, size, size)[index])
        return jax.tree.map(
            lambda x: x.reshape(-1, *x.shape[2:])[:count].reshape(leading + x.shape[2:]), parts
        )

    @jax.custom_batching.custom_vmap
    def batched(matrices: Array) -> Tree:
        return lax.platform_dependent(matrices, cpu=in_turns, default=decompose)

    @batched.def_vmap
    def add_axis(_: int, is_batched: list[bool], matrices: Array) -> tuple[Tree, Tree]:
        outputs = batched(matrices)
        return outputs, jax.tree.map(lambda _: is_batched[0], outputs)

    # A custom rule for `vmap` has no reverse-mode derivative of its own.
    differentiable = jax.custom_jvp(lambda matrices: batched(matrices))
    differentiable.defjvp(functools.partial(jax.jvp, decompose))
    return differentiable(matrices)
