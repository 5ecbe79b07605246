"""Awkward densities and sizes under a trace. One program serves all the densities."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, t
from monte_carlo import LIMIT, assert_mean, assert_moments
from quick_compilation import quick_compilation  # noqa: F401
from scipy import special, stats

import raptor_jax as rj

pytestmark = pytest.mark.slow

SCALES = np.array([1e-6, 1, 1e6], np.float32)
PERMUTED = np.array([[-4, 0, 4], [-4, 4, 0], [0, -4, 4], [0, 4, -4], [4, -4, 0], [4, 0, -4]])


def normal(x):
    return norm.logpdf(x).sum()


def six_modes(x):
    return jax.nn.logsumexp(norm.logpdf(x[None], np.float32(PERMUTED), 0.5).sum(1)) - np.log(6)


def with_a_seventh(x):
    seventh = norm.logpdf(x, np.float32([2, -2, 6]), 0.3).sum()
    return jnp.logaddexp(six_modes(x), seventh) - np.log(2)


DENSITIES = {
    "scales": lambda x: norm.logpdf(x, 0, SCALES).sum(),
    "correlated": lambda x: normal(x[::2]) + norm.logpdf(x[1], 0.9999 * x[0], 0.0141418),
    "far": lambda x: normal(x - 1000),
    "student": lambda x: t.logpdf(x, 3).sum(),
    "penalty": lambda x: jnp.where(x[0] > 0.5, normal(x), -1e18),
    "nan gradient": lambda x: normal(x) + jnp.sqrt(0 * x[0] ** 2),
    "seventh": with_a_seventh,
    "cut": lambda x: jnp.where(x[2] < 4.5, six_modes(x), -jnp.inf),
    "nan": lambda x: jnp.where(x[0] > 2, jnp.nan, normal(x)),
    "improper": lambda x: normal(x[1:]),
}


@jax.jit
def fit(index):
    def logdensity_fn(x, index):
        return jax.lax.switch(index, list(DENSITIES.values()), x)

    return rj.sample(0, logdensity_fn, np.zeros(3), args=(index,), num_draws=400)


@functools.cache
def result_of(name):
    return jax.device_get(fit(list(DENSITIES).index(name)))


def assert_quiet(result, log_evidence):
    value, error = result.log_evidence()
    assert result.warnings == []
    assert abs(value - log_evidence) < LIMIT * error < 0.1


@pytest.mark.parametrize(
    ("name", "mean", "deviation"),
    [("scales", 0, SCALES), ("correlated", 0, 1), ("far", 1000, 1), ("nan gradient", 0, 1)],
    ids=str,
)
def test_awkward_gaussians_are_right(name, mean, deviation):
    assert_quiet(result := result_of(name), 0)
    assert_moments(result.draws, mean, deviation)


def test_heavy_tails_have_their_quantiles():
    assert_quiet(result := result_of("student"), 0)
    assert_mean(result.draws[..., None] < stats.t.ppf([0.01, 0.99], 3), [0.01, 0.99])


def test_a_finite_penalty_is_a_wall():
    assert_quiet(result := result_of("penalty"), stats.norm.logsf(0.5))
    assert result.draws[..., 0].min() > 0.5
    assert_mean(result.draws[..., 0], stats.truncnorm.mean(0.5, np.inf))


def test_a_mode_that_breaks_a_symmetry_has_its_weight():
    assert_quiet(result := result_of("seventh"), 0)
    assert len(result.modes().weights) == 7
    assert_mean(result.mode == 0, 0.5)


def test_a_cut_that_breaks_a_symmetry_falls_on_its_own_coordinate():
    beyond = stats.norm.sf(1) / 3
    assert_quiet(result := result_of("cut"), np.log(1 - beyond))
    assert result.draws[..., 2].max() < 4.5
    assert_mean(result.draws[..., 0] > 4.5, beyond / (1 - beyond))


def test_nan_is_outside_the_support_and_is_reported():
    result = result_of("nan")
    assert [sentence[:23] for sentence in result.warnings] == ["The log density was NaN"]
    assert_mean(result.draws[..., 0], stats.truncnorm.mean(-np.inf, 2))


def test_an_improper_density_is_named():
    assert any("does not fall off along x[0]," in x for x in result_of("improper").warnings)


def test_modes_that_find_no_slot_are_reported():
    def fit(key):
        return rj.sample(
            key, with_a_seventh, np.zeros(3), num_components=1, num_chains=1, num_draws=7
        )

    result = jax.jit(fit)(jax.random.key(0))
    assert result.draws.shape == (1, 7, 3)
    assert any("left out of the mixture" in sentence for sentence in result.warnings)


def test_float32_stays_so_under_x64_with_a_noisy_aux_and_an_angle():
    rng = np.random.default_rng(0)

    def noisy(x):
        noise = np.float32(0.1 * rng.normal(size=len(x)))
        return 2 * np.cos(x - np.pi) + noise, noise

    def fit(key):
        box = np.float32(-np.pi), np.float32(np.pi)
        options = {"periodic": True, "has_aux": True, "num_chains": 32, "num_draws": 200, "thin": 2}
        return rj.sample(
            key, rj.black_box(noisy, vectorized=True), box[1] / 2, bounds=box, **options
        )

    with jax.enable_x64():
        result = jax.jit(fit)(jax.random.key(0))
    assert (result.draws.dtype, len(result.modes().weights)) == (np.float32, 1)
    np.testing.assert_allclose(result.logdensity + 2 * np.cos(result.draws), result.aux, atol=1e-5)
    assert_mean(np.cos(result.draws), -special.i1(2) / special.i0(2))
