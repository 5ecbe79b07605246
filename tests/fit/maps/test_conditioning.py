"""Conditional layers, fitted to a non-centred hierarchy whose exact law is known.

Given h, each z is N(0, 1) and is seen as exp(h) z with an error, so it is Gaussian. Here h is given
the marginal N(0, 0.4^2), which makes the density a product of known conditionals.
"""

import types

import numpy as np
import pytest

from raptor_jax.fit import settings
from raptor_jax.fit.maps import families
from raptor_jax.fit.maps.centring import rescaling_of
from raptor_jax.fit.maps.regressing import hubs_of
from raptor_jax.fit.maps.shaping import roughness
from raptor_jax.fit.maps.work import Sample

COUNT, ERROR, SPREAD = 60, 0.3, 0.4
DATA = np.random.default_rng(0).normal(size=(COUNT, 1))
PROBLEM = {"dimension": COUNT + 1, "population": 128, "chain_dtype": float}
WORK = types.SimpleNamespace(problem=types.SimpleNamespace(**PROBLEM, affords_mixture=False))
PLAIN = types.SimpleNamespace(conditional=None, window=None)


def law(h):
    precision = 1 + np.exp(2 * h) / ERROR**2
    return np.exp(h) * DATA / ERROR**2 / precision, precision


def logdensity(x):
    means, precision = law(x[:1])
    terms = np.log(precision) - precision * (x[1:] - means) ** 2
    return terms.sum(0) / 2 - (x[0] / SPREAD) ** 2 / 2


def sample_of(function, points):
    steps = 1e-6 * np.eye(len(points))[:, :, None]
    gradients = np.stack([function(points + x) - function(points - x) for x in steps]) / 2e-6
    return Sample(points, function(points), gradients)


@pytest.fixture(scope="module")
def draws():
    rng = np.random.default_rng(1)
    means, precision = law(h := SPREAD * rng.normal(size=(1, 1024)))
    leaves = means + rng.normal(size=means.shape) / np.sqrt(precision)
    return sample_of(logdensity, np.vstack([h, leaves]))


def test_the_scale_is_the_first_hub(draws):
    assert hubs_of(draws, families.of_low_rank(WORK, PLAIN, draws))[0] == 0


def test_a_regression_makes_a_rough_map_one_that_jumps_can_use(draws):
    linear = families.of_low_rank(WORK, PLAIN, draws)
    assert roughness(linear, draws) > settings.NEEDS_FLOWS
    assert roughness(families.with_regression(WORK, linear, draws), draws) < settings.ROUGH


@pytest.mark.parametrize("power", [1.0, 0.5, -0.5], ids=["deviation", "variance", "precision"])
def test_the_coordinates_that_a_scale_multiplies_are_found_exactly(draws, power):
    is_scaled = np.arange(COUNT)[:, None] < 40

    def model(x):
        effects = np.exp(power * x[:1] * is_scaled) * x[1:]
        return -(x[1:] ** 2 + np.log1p((effects - DATA) ** 2 / ERROR**2)).sum(0) / 2 - x[0] ** 2

    rescaling = rescaling_of(WORK, sample_of(model, draws.points), np.array([0, 50]))
    assert rescaling.hubs.tolist() == [0]
    np.testing.assert_allclose(rescaling.powers[1:], -power * is_scaled, atol=1e-4)
