"""`sample` through transport maps: countless modes, and many dimensions."""

import shutil
from pathlib import Path

import chex
import jax.numpy as jnp
import numpy as np
import pytest
import wells_run
from monte_carlo import LIMIT, assert_mean, assert_moments
from scipy import stats
from wells_run import WELLS

import raptor_jax as rj
from raptor_jax.fit import settings

pytestmark = pytest.mark.slow

UPPER_SHARES, WELLS_LOG_Z = wells_run.answers()


@pytest.fixture(scope="module")
def wells():
    return wells_run.sample(None)


def assert_evidence(result, expected, largest_error=0.02):
    value, error = result.log_evidence()
    assert abs(value - expected) < LIMIT * error < LIMIT * largest_error


def test_every_well_has_its_weight(wells):
    assert not wells.warnings
    assert_mean(np.asarray(wells.draws)[..., WELLS] > 0, UPPER_SHARES)
    assert_evidence(wells, WELLS_LOG_Z)


def test_each_row_of_the_table_is_one_combination_of_wells(wells):
    modes = wells.modes()
    is_up = modes.means[:, WELLS] > 0
    assert len(np.unique(is_up, axis=0)) == len(is_up) > 200
    assert ((np.asarray(wells.draws)[..., WELLS] > 0) == is_up[wells.mode]).mean() > 0.999
    exact = np.where(is_up, UPPER_SHARES, 1 - UPPER_SHARES).prod(1)
    assert (abs(modes.weights - exact) < LIMIT * modes.errors)[exact > 0.01].all()


def test_the_printed_result_is_short_and_says_what_it_leaves_out(wells):
    text, hidden = repr(wells), wells.modes().weights[10:].sum()
    assert len(text.splitlines()) < 50
    assert f"8 axes below, which makes 256 modes. Those not shown have {hidden:.1%}" in text


def test_a_run_through_maps_is_saved_and_extended(tmp_path, wells):
    wells_run.sample(tmp_path, num_draws=40)
    for result in wells_run.sample(tmp_path), rj.load(tmp_path):
        for name in "draws", "mode", "mixture", "num_evaluations":
            chex.assert_trees_all_equal(getattr(result, name), getattr(wells, name))
        assert repr(result) == repr(wells)


def test_a_stored_run_through_maps_opens_and_can_be_extended(tmp_path):
    folder = Path(__file__).parents[1] / "fixtures" / "checkpoint_v3_with_maps"
    stored = np.load(folder / "draws.npy")["position"].swapaxes(0, 1)
    np.testing.assert_array_equal(rj.load(folder).draws, stored)
    longer = wells_run.sample(shutil.copytree(folder, tmp_path / "copy"))
    np.testing.assert_array_equal(longer.draws[:, : stored.shape[1]], stored)
    assert_mean(np.asarray(longer.draws)[..., WELLS] > 0, UPPER_SHARES)


def two_modes(dimension):
    """A skewed mode of weight 0.3, and a Gaussian that is five times as long in one direction."""
    direction = np.full(dimension, dimension**-0.5) * (-1) ** np.arange(dimension)

    def logdensity_fn(x):
        skewed, z = jnp.sum(3 * (x + 8) - jnp.exp(x + 8)) - dimension * np.log(2), x - 4
        long = -(z @ z - (1 - 1 / 25) * (z @ direction) ** 2 + dimension * np.log(2 * np.pi)) / 2
        return jnp.logaddexp(np.log(0.3) + skewed, np.log(0.7 / 5) + long)

    # The log of a Gamma(3) variable has the mean 1.5 - gamma, and the variance pi^2 / 6 - 1.25.
    means = np.array([[4.0], [1.5 - np.euler_gamma - 8]]) + np.zeros(dimension)
    identity = np.eye(dimension)
    covariances = identity + 24 * np.outer(direction, direction), (np.pi**2 / 6 - 1.25) * identity
    return logdensity_fn, rj.Mixture(np.array([0.7, 0.3]), means, np.stack(covariances))


@pytest.mark.parametrize("dimension", [48, settings.DENSE_DIMENSION + 2])
def test_modes_of_unlike_shapes_are_weighed_in_many_dimensions(dimension):
    logdensity_fn, exact = two_modes(dimension)
    options = {"num_chains": 64, "num_draws": 200, "effort": 0.25, "progress": False}
    result = rj.sample(0, logdensity_fn, starts=exact.means, **options)
    assert not result.warnings
    assert_mean(result.mode, 0.3)
    np.testing.assert_array_equal(result.mode, result.draws[..., 0] < -4)
    assert_moments(result.draws, exact.marginal_mean(), np.diag(exact.marginal_covariance()) ** 0.5)
    assert_evidence(result, 0.0)

    # A few thousand draws could not give a dense covariance so exactly.
    found = result.mixture
    assert found.covariances.shape == exact.covariances.shape
    np.testing.assert_allclose(found.means, exact.means, atol=0.1)
    ratios = np.linalg.eigvals(np.linalg.solve(exact.covariances, found.covariances)).real
    np.testing.assert_allclose(ratios, 1, atol=0.2)


def normal(z):
    return -(z @ z + len(z) * np.log(2 * np.pi)) / 2


def assert_weighed(logdensity_fn, **where):
    result = rj.sample(0, logdensity_fn, num_draws=64, progress=False, **where)
    assert not result.warnings
    assert_mean(result.mode, 0.3)
    assert_evidence(result, 0.0)


def test_a_wide_mode_around_a_narrow_one_is_found():
    d = settings.DENSE_DIMENSION + 2

    def logdensity_fn(x):
        return jnp.logaddexp(np.log(0.3) + normal(x), np.log(0.7) - d * np.log(2) + normal(x / 2))

    assert_weighed(logdensity_fn, position=np.zeros(d))


def test_a_mode_whose_correlations_hide_its_mass_is_kept():
    d = settings.DENSE_DIMENSION + 2
    whitening = (stats.ortho_group.rvs(d, 1, 0) / np.geomspace(0.1, 10, d)).T.astype(np.float32)

    def logdensity_fn(x):
        correlated = normal(whitening @ (x + 30))
        return jnp.logaddexp(np.log(0.3) + normal(x - 30), np.log(0.7) + correlated)

    assert_weighed(logdensity_fn, starts=np.outer([30.0, -30.0], np.ones(d)))


def test_heavy_tails_do_not_hide_modes_that_weigh_as_much_as_the_first():
    """A Gaussian at each top has e^-57 of that mode's mass."""
    centres, side = np.random.default_rng(0).uniform(-10, 10, (3, 130)), 100.0

    def logdensity_fn(x):
        return jnp.logaddexp.reduce(-jnp.log1p((x[None] - centres) ** 2).sum(1))

    bounds = np.full(130, -side), np.full(130, side)
    result = rj.sample(0, logdensity_fn, bounds=bounds, num_draws=128, progress=False)
    masses = (np.arctan(side - centres) + np.arctan(side + centres)).prod(1)
    distances = np.log1p((np.asarray(result.draws)[:, :, None] - centres) ** 2).sum(3)
    assert len(result.modes().weights) == 3 and not result.warnings
    assert_mean(distances.argmin(2)[..., None] == np.arange(3), masses / masses.sum())
    assert_evidence(result, np.log(masses.sum()))


def test_a_ridge_that_winds_round_two_angles_is_followed_through_their_seams():
    def logdensity_fn(x):
        return 30 * jnp.cos(x[0] + x[1] - 1) + 0.7 * jnp.cos(x[0]) - jnp.sum(x[2:] ** 2) / 2

    is_angle = np.arange(48) < 2
    bounds = np.where(is_angle, 0, -np.inf), np.where(is_angle, 2 * np.pi, np.inf)
    options = {"bounds": bounds, "periodic": is_angle, "num_draws": 256, "progress": False}
    result = rj.sample(0, logdensity_fn, np.zeros(48), **options)
    value, error = result.log_evidence()
    assert abs(value - np.log((2 * np.pi) ** 25 * np.i0(30) * np.i0(0.7))) < LIMIT * error < 0.05
    assert len(result.modes().weights) == 1 and result.warnings == []
