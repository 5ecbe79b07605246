import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import gaussians, mixture_of

from raptor_jax.method.climbing import value_and_gradient

STARTS = np.random.default_rng(0).normal(0, 30, (2, 128))
COVARIANCE = np.array([[[100.0, 9.9], [9.9, 1.0]]])


def test_climbs_reach_the_top_of_a_long_thin_hill():
    problem = gaussians(mixture_of([1], [[5, -2]], COVARIANCE))
    ends, calls = problem.climbs(STARTS, np.ones_like(STARTS))
    top = -np.log(2 * np.pi) - np.linalg.slogdet(COVARIANCE[0])[1] / 2
    assert ends.is_converged.mean() > 0.9
    np.testing.assert_allclose(ends.values[ends.is_converged], top, atol=0.01)
    assert calls < 128 * 3 * problem.sizes.climb_steps


def test_a_climb_with_a_normal_finds_the_conditional_mean():
    problem, normals = gaussians(mixture_of([1], [[0, 0]], COVARIANCE)), np.eye(2)[:, [0] * 128]
    ends, _ = problem.climbs(STARTS, np.ones_like(STARTS), normals)
    np.testing.assert_allclose(ends.points[0], STARTS[0], atol=1e-4)
    np.testing.assert_allclose(ends.points[1], 0.099 * STARTS[0], atol=0.01)


@pytest.mark.parametrize("is_differentiable", [True, False])
def test_both_kinds_of_gradient_match_the_formula(is_differentiable):
    points = jnp.asarray(STARTS / 30)
    evaluate = functools.partial(value_and_gradient, lambda x: jnp.sin(x).sum(0), is_differentiable)
    values, gradients = jax.jit(evaluate)(points, jnp.ones_like(points))
    np.testing.assert_allclose(values, np.sin(points).sum(0), atol=1e-6)
    np.testing.assert_allclose(gradients, np.cos(points), atol=1e-3)
