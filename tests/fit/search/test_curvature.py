import numpy as np
import pytest
from problems import RING_RADIUS, gaussians, mixture_of, shaped

from raptor_jax.fit.search.curvature import measure


def measured(problem, *point):
    points = np.array([point], float)
    return measure(problem, points, problem.values(points.T)[0], np.ones((1, 2)))[0]


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e4])
def test_a_gaussian_gets_its_mean_covariance_and_mass_from_nearby(scale):
    root = scale * np.array([[3.0, 0], [0.99, 0.1]])
    problem = gaussians(mixture_of([0.25], [[0, 0]], [root @ root.T]))
    peaks = measured(problem, *root @ [0.5, -0.5])
    whitened = np.linalg.solve(root, peaks.axes[0])
    assert peaks.is_isolated[0]
    np.testing.assert_allclose(np.linalg.solve(root, peaks.points[0]), 0, atol=0.02)
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(2), atol=0.05)
    np.testing.assert_allclose(peaks.whitening[0] @ peaks.axes[0], np.eye(2), atol=1e-6)
    assert peaks.log_masses[0] == pytest.approx(np.log(0.25), abs=0.05)


def test_a_flat_top_gets_the_width_at_which_it_has_fallen_by_a_half():
    widths = np.linalg.norm(measured(shaped("quartic"), 0, 0).axes[0], axis=0)
    np.testing.assert_allclose(widths, 0.5**0.25, rtol=0.25)


def test_a_point_on_a_ring_is_no_isolated_peak():
    assert not measured(shaped("ring"), RING_RADIUS, 0).is_isolated[0]
