"""Transport maps are invertible, and have the densities and moments that they claim."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
from monte_carlo import assert_mean

from raptor_jax.approximation import warps
from raptor_jax.approximation.conditional import Conditional
from raptor_jax.approximation.funnel import NUM_KNOTS, SPACING, Funnel
from raptor_jax.approximation.maps import Maps
from raptor_jax.approximation.product import Wells
from raptor_jax.approximation.regression import Regression
from raptor_jax.approximation.rescaling import Rescaling


def random_maps(seed, dimension=4, size=3, rank=2):
    rng = np.random.default_rng(seed)
    directions = np.linalg.qr(rng.normal(size=(size, dimension, rank)))[0].mT
    quantiles = np.exp(rng.normal(-1, 0.5, (size, dimension, 33))).cumsum(2) - 7
    frame = np.eye(dimension) + np.triu(rng.normal(size=(dimension, dimension)), 1)
    wells = Wells(frame, np.linalg.inv(frame), np.array([0]), np.zeros((1, 1)), np.ones((1, 2)) / 2)
    scales, stretches = (np.exp(rng.normal(size=(size, n))) for n in (dimension, rank))
    centres = 5 * rng.normal(size=(size, dimension))
    return Maps(np.ones(size) / size, centres, scales, directions, stretches, quantiles, wells)


def through_funnel(seed):
    """A dense map of two hubs and two leaves, through all three conditional layers."""
    rng, knots = np.random.default_rng(seed), SPACING * (np.arange(NUM_KNOTS) - NUM_KNOTS // 2)
    columns = np.vstack([np.zeros((2, 2)), np.eye(2) + np.triu(rng.normal(size=(2, 2)), 1)])
    shares, pulls = rng.dirichlet(np.ones(3), 2)[:, :2], rng.normal(size=(2, 2))
    law = shares, pulls, np.tril(rng.normal(size=(2, 2)), -1), np.eye(2)
    tables, rows = np.outer([-2, 1], knots), np.linalg.pinv(columns)
    funnel = Funnel(rng.normal(size=4) / 4, np.arange(2), tables, rows, columns, *law)
    root = np.eye(4) / 4 + np.tril(rng.normal(size=(4, 4)), -1) / 8
    is_leaf, hubs = (np.arange(4) >= 2)[:, None], np.arange(2)
    ramps, (shifts, logs) = rng.uniform(0.5, 2, (2, 2, 3)), is_leaf * rng.normal(0, 0.3, (2, 4, 8))
    regression = Regression(rng.normal(size=4), hubs, *ramps, shifts, logs)
    rescaling = Rescaling(rng.normal(size=2), hubs, is_leaf * rng.normal(0, 0.5, (4, 2)))
    layers = Conditional(regression, funnel, rescaling)
    return Maps.diagonal(funnel.origin, np.ones(4))._replace(conditional=layers).with_root(root)


@hypothesis.given(st.integers(0, 2**32))
def test_the_misfit_through_a_funnel_is_the_gradient_of_log_p_over_q(seed):
    chart, normals = through_funnel(seed).chart(), np.random.default_rng(seed).normal(size=(4, 3))

    def log_ratio(normals):
        points, log_q = chart.push(normals)
        return np.sin(points).sum(0) - log_q

    steps = 1e-6 * np.eye(4)[..., None]
    expected = [(log_ratio(normals + step) - log_ratio(normals - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(chart.misfit(normals, np.cos), expected, rtol=1e-5, atol=1e-5)


@hypothesis.given(st.integers(0, 2**32), st.sampled_from([random_maps, through_funnel]))
def test_a_map_inverts_and_its_density_has_its_jacobian(seed, family):
    maps, rng = family(seed), np.random.default_rng(seed)
    chart, normals = maps.chart(np.arange(3)), 3 * rng.normal(size=(4, 3))
    points, log_q = chart.push(normals)
    np.testing.assert_allclose(chart.pull(points), normals, atol=1e-8)

    columns = [
        (chart.push(normals + 1e-7 * step[:, None])[0] - points) / 1e-7 for step in np.eye(4)
    ]
    jacobians = np.transpose(columns, (2, 1, 0))
    expected = -(normals**2).sum(0) / 2 - 2 * np.log(2 * np.pi) - np.linalg.slogdet(jacobians)[1]
    np.testing.assert_allclose(log_q, expected, atol=1e-3)


@hypothesis.given(st.integers(0, 2**32))
def test_regions_are_those_of_the_dense_gaussians(seed):
    maps = random_maps(seed)._replace(quantiles=None)
    points = 8 * np.random.default_rng(seed).normal(size=(4, 50))
    np.testing.assert_array_equal(maps.regions(points), maps.mixture().region(points.T))
    assert (maps._replace(weights=np.array([0.5, 0, 0.5])).regions(points) != 1).all()


def test_the_dense_mixture_has_the_moments_of_the_draws():
    maps, knots = random_maps(0, size=1), warps.knots(128)
    maps = maps._replace(quantiles=np.tile(np.exp(knots / 3), (1, 4, 1)))
    normals = np.random.default_rng(0).normal(size=(4, 20_000))
    (_, (mean,), (covariance,)), points = (
        maps.mixture(),
        maps.chart(np.zeros(1, int)).push(normals)[0],
    )
    offsets = points.T - mean
    assert_mean(offsets[:, None], 0)
    assert_mean((offsets[:, :, None] * offsets[:, None])[:, None], covariance)


def test_with_warps_one_far_coordinate_does_not_decide_the_region():
    centres, tables = np.array([[0.0], [5.0]]) + np.zeros(10), np.tile(warps.knots(8), (2, 10, 1))
    maps = Maps(np.ones(2) / 2, centres, 1 + 0 * centres, np.zeros((2, 0, 10)), np.ones((2, 0)))
    point = 100 * np.eye(10)[:, :1]
    assert (maps.regions(point), maps._replace(quantiles=tables).regions(point)) == (1, 0)
