"""The stages that fit transport maps, on densities in NumPy."""

import types

import numpy as np
import pytest
from problems import KEY, gaussians, mixture_of
from scipy import special, stats

from raptor_jax.approximation import warps
from raptor_jax.approximation.maps import Maps
from raptor_jax.diagnostics.combinations import _heaviest
from raptor_jax.fit import settings
from raptor_jax.fit.maps import fitting, shaping, slicing, trials
from raptor_jax.fit.maps.burn_in import Mode
from raptor_jax.fit.maps.stacking import stacked
from raptor_jax.fit.maps.wells import _axes
from raptor_jax.fit.maps.work import Sample, Work

DIMENSION = 60


def plain(dimension=DIMENSION):
    zeros = np.zeros((1, dimension))
    return Maps(np.ones(1), zeros, zeros + 1, np.zeros((1, 0, dimension)), np.ones((1, 0)))


def test_a_gaussian_of_low_rank_is_fitted_from_the_maps_own_draws():
    rng = np.random.default_rng(0)
    basis, scales = (
        np.linalg.qr(rng.normal(size=(DIMENSION, 3)))[0],
        np.exp(rng.normal(size=DIMENSION)),
    )
    root = scales[:, None] * (np.eye(DIMENSION) + basis * [29, 4, -0.9] @ basis.T)
    mean, precision, maps = rng.normal(size=(DIMENSION, 1)), np.linalg.inv(root @ root.T), plain()
    for _ in range(8):
        points = maps.chart().push(rng.normal(size=(DIMENSION, 256)))[0]
        gradients = precision @ (mean - points)
        sample = Sample(points, ((points - mean) * gradients).sum(0) / 2, gradients)
        maps = shaping.reshape(maps, sample, 16, 1e3)
    # A sample covariance from as many draws would be off by a factor of four in some direction.
    variances = np.linalg.eigvals(precision @ maps.mixture().covariances[0]).real
    np.testing.assert_allclose(variances, 1, atol=0.5)
    np.testing.assert_allclose(maps.chart().pull(mean), 0, atol=0.05)


def test_a_map_that_is_right_gains_no_noise_from_a_small_sample():
    points = np.random.default_rng(0).normal(size=(DIMENSION, 32))
    maps = shaping.reshape(plain(), Sample(points, 0 * points[0], -points), 16, 1e3)
    assert maps.stretches.size == 0
    np.testing.assert_allclose([maps.centres, np.log(maps.scales)], 0, atol=1e-9)


@pytest.mark.parametrize("law", [stats.t(2), stats.loggamma(2), stats.norm(1, 3)])
def test_a_slice_gives_the_quantiles_of_its_law(law):
    grids, levels = slicing.offsets(1e3)[None], special.ndtr(warps.knots(128))
    quantiles = slicing.tabulated(grids, law.logpdf(grids), 128)[0]
    np.testing.assert_allclose(law.cdf(quantiles), levels, atol=0.01)


def test_a_slice_is_taken_only_where_it_is_the_coordinates_own_law():
    """The first coordinate is heavy-tailed. The second is the log scale of all the rest."""

    def values(x):
        funnel = -(x[2:] ** 2).sum(0) * np.exp(-x[1] / 5) / 2 - (len(x) - 2) * x[1] / 10
        return -1.5 * np.log(2 + x[0] ** 2) + funnel - x[1] ** 2 / 2

    rng, steps = np.random.default_rng(0), 1e-6 * np.eye(DIMENSION)[:, :, None]
    points = rng.normal(size=(DIMENSION, 1000))
    points[0], points[2:] = rng.standard_t(2, 1000), points[2:] * np.exp(points[1] / 10)
    gradients = np.stack([(values(points + step) - values(points - step)) / 2e-6 for step in steps])
    sample = Sample(points, values(points), gradients)
    problem = types.SimpleNamespace(sizes=settings.Sizes.of(DIMENSION, 1, None))
    work = types.SimpleNamespace(values=values, problem=problem)
    heavy, scale = slicing.with_warps(work, plain(), sample).quantiles[0, :2]
    np.testing.assert_allclose(stats.t(2).cdf(heavy), special.ndtr(warps.knots(128)), atol=0.005)
    np.testing.assert_array_equal(scale, warps.knots(128))


def test_stacking_changes_no_map():
    rng, knots = np.random.default_rng(0), warps.knots(8)
    stretched = plain(4)._replace(directions=np.eye(4)[None, :1], stretches=np.array([[3.0]]))
    coarse = plain(4)._replace(quantiles=np.tile(np.sinh(knots), (1, 4, 1)))
    fine = plain(4)._replace(quantiles=np.tile(np.sinh(warps.knots(32) / 2), (1, 4, 1)))
    maps, normals = stacked([stretched, coarse, fine], np.ones(3) / 3, 4), rng.normal(size=(4, 20))
    for index, one in enumerate([stretched, coarse, fine]):
        pairs = zip(
            maps.chart(np.full(20, index)).push(normals), one.chart().push(normals), strict=True
        )
        for found, expected in pairs:
            np.testing.assert_allclose(found, expected, atol=1e-9)
    assert maps.weights[3] == 0


def test_coordinates_that_move_together_share_an_axis():
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, 128))
    tops = np.array([[0, 0, 0], [4, 0, 0], [-8, 0, 0], [0, 5, 0], [0, 0.5, 0], [0, 0, 9]]) @ signs
    axes, lines = _axes(tops)
    assert axes.tolist() == [2, 3, 5]
    expected = [[0, 0, 0], [-0.5, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0.1, 0], [0, 0, 1]]
    np.testing.assert_allclose(lines, expected, atol=1e-9)


def test_the_heaviest_combinations_are_listed_and_the_rest_pooled():
    rng, choices = np.random.default_rng(0), np.indices([3] * 8).reshape(8, -1)
    factors = rng.dirichlet(np.ones(3), 8)
    products = np.take_along_axis(factors, choices, 1).prod(0)
    labels, weights = _heaviest(list(factors), list(choices))
    np.testing.assert_allclose(weights[:-1], np.sort(products)[::-1][:1024])
    np.testing.assert_allclose(np.bincount(labels, products), weights)


def test_diverged_flows_do_not_wreck_the_weights():
    """Two equal modes under exact maps. In one, three flows in ten diverge, either way."""
    modes, is_lost = np.arange(2000) % 2, np.arange(2000) % 20 < np.arange(2000) % 2 * 6
    starts, ends = np.where(is_lost, trials._DIVERGED, 0), np.where(is_lost, -np.inf, 0)
    jumps = trials.JumpTrial(modes, modes, starts, ends, 0 * modes)
    np.testing.assert_allclose(jumps.weights(np.ones(2) / 2), 0.5, atol=0.01)


def test_a_lone_sketch_gets_chains_though_its_own_draws_show_no_fault():
    """The map is a tenth as wide as its mode, and all that it drew looked smooth."""
    work, maps = Work(gaussians(mixture_of([1], [[0, 0]], 10.0))), plain(2)
    sample = work.sample(np.random.default_rng(0).normal(size=(2, 256)))
    (mode,) = fitting.refined(work, KEY, [Mode(maps, sample, np.zeros(256), 0.0)])
    deviations = np.diag(mode.maps.mixture().covariances[0]) ** 0.5
    np.testing.assert_allclose(deviations, 10, rtol=4 / (2 * 128) ** 0.5)


@pytest.mark.parametrize("dimension", [2, 400, 2000])
@pytest.mark.parametrize(("gap", "is_clear"), [(0, False), (1, False), (8, True)])
def test_noise_alone_does_not_part_two_modes(dimension, gap, is_clear):
    def mode(points):
        return Mode(plain(dimension), Sample(points, np.zeros(512), None), np.zeros(512), 0.0)

    old, new = np.random.default_rng(0).normal(size=(2, dimension, 512))
    new[0] += gap
    assert fitting._is_clear_of(mode(old), mode(new)) == is_clear
