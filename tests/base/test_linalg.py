"""Stacks of matrices, which JAX hands to LAPACK a few at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from raptor_jax.base import linalg


def covariances(*shape):
    roots = np.random.default_rng(0).normal(size=(*shape, 3 * shape[-1]))
    return roots @ roots.mT / shape[-1]


@pytest.mark.parametrize("shape", [(2, 3, 2), (7, 5, 6), (2, 3, 20)])
def test_mapped_decompositions_equal_numpys(shape):
    def decompose(stack):
        lower = linalg.cholesky(stack)
        return lower, linalg.invert_lower(lower), linalg.eigh(stack)[0]

    matrices = covariances(*shape)
    lower = np.linalg.cholesky(matrices)
    expected = lower, np.linalg.inv(lower), np.linalg.eigvalsh(matrices)
    for ours, theirs in zip(jax.jit(jax.vmap(decompose))(matrices), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_the_gradient_of_a_log_determinant_is_the_inverse():
    def log_determinants(stack):
        return 2 * jnp.log(jnp.diagonal(linalg.cholesky(stack), axis1=1, axis2=2)).sum()

    matrices = covariances(3, 20)
    gradients = jax.jit(jax.grad(log_determinants))(matrices)
    np.testing.assert_allclose(gradients, np.linalg.inv(matrices), atol=1e-4)
