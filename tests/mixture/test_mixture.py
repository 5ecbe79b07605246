"""The mixture against SciPy, and EM against the paper's formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import raptor_jax as rj
from raptor_jax.samplers import learning
from raptor_jax.samplers.kernel import Batch

MIXTURE = rj.Mixture(
    np.array([0.9, 0.1]),
    np.array([[-1.0, 0.0], [2.0, 1.0]]),
    np.array([[[1.0, 0.5], [0.5, 1.0]], [[0.5, -0.2], [-0.2, 2.0]]]),
)


def densities(x, means, covariances):
    pairs = zip(means, covariances, strict=True)
    return np.stack([stats.multivariate_normal(*pair).pdf(x) for pair in pairs], -1)


def mixture_draws(count):
    rng = np.random.default_rng(0)
    labels = rng.choice(2, count, p=MIXTURE.weights)
    noise = np.linalg.cholesky(MIXTURE.covariances)[labels] @ rng.normal(size=(count, 2, 1))
    return MIXTURE.means[labels] + noise[..., 0]


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_densities_responsibilities_and_regions_match_scipy(convert):
    x = 2 * np.random.default_rng(0).normal(size=(20, 10, 2))
    each = densities(x, *MIXTURE[1:])
    terms = each * MIXTURE.weights
    np.testing.assert_allclose(MIXTURE.logdensity(convert(x)), np.log(terms.sum(-1)), rtol=1e-5)
    shares = terms / terms.sum(-1, keepdims=True)
    np.testing.assert_allclose(MIXTURE.responsibilities(convert(x)), shares, atol=1e-5)
    np.testing.assert_array_equal(MIXTURE.region(convert(x)), each.argmax(-1))
    assert (each.argmax(-1) != terms.argmax(-1)).any()


def test_a_slice_holds_the_other_coordinates_fixed():
    grid = np.linspace(-4, 4, 50)
    expected = densities(np.stack([np.full(50, 0.7), grid], -1), *MIXTURE[1:]).argmax(-1)
    np.testing.assert_array_equal(MIXTURE.region_slice([0.7, 9.0], [1], grid[:, None]), expected)
    assert set(expected) == {0, 1}


def test_the_marginal_covariance_is_the_second_moment_less_the_squared_mean():
    weights, means, covariances = MIXTURE
    second = np.einsum("k,kij->ij", weights, covariances + np.einsum("ki,kj->kij", means, means))
    expected = second - np.outer(weights @ means, weights @ means)
    np.testing.assert_allclose(MIXTURE.marginal_covariance(), expected)


def papers_recursion(batches, count):
    """The appendix's recursion on raw moments, started from `count` imagined draws."""
    weights, means, covariances = MIXTURE
    outer = np.einsum("ki,kj->kij", means, means)
    theta = [weights, weights[:, None] * means, weights[:, None, None] * (covariances + outer)]
    for x in batches:
        nu = np.atleast_2d(densities(x, means, covariances)) * weights
        nu /= nu.sum(1, keepdims=True)
        count += len(x)
        sums = [nu.sum(0), nu.T @ x, np.einsum("nk,ni,nj->kij", nu, x, x)]
        theta = [(1 - len(x) / count) * t + s / count for t, s in zip(theta, sums, strict=True)]
        weights, means = theta[0], theta[1] / theta[0][:, None]
        covariances = theta[2] / theta[0][:, None, None] - np.einsum("ki,kj->kij", means, means)
    return rj.Mixture(weights, means, covariances)


@pytest.mark.parametrize(("pooling", "batch_size"), [("sequential", 1), ("block", 40)])
def test_online_em_is_the_papers_recursion(pooling, batch_size):
    with jax.enable_x64(True):
        sampler = rj.raptor(lambda x: -(x @ x) / 8, pooling=pooling, pseudo_count=7)
        state, trace = rj.run(
            sampler, sampler.init(0, np.zeros((5, 2)), MIXTURE), 80, adapt_every=8
        )
    pooled = np.asarray(trace.position).swapaxes(0, 1).reshape(-1, batch_size, 2)
    expected = papers_recursion(pooled, 7)
    for ours, theirs in zip(state.mixture, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)
    np.testing.assert_allclose(state.global_covariance, expected.marginal_covariance(), rtol=1e-9)


@jax.jit
def absorb_stream(state, points):
    block = Batch(points.T, None, jnp.zeros(len(points), int), None, None, None)
    return learning.rule("sequential", 1)(state, block, ())


STATE = rj.raptor(lambda x: 0.0).init(0, np.zeros((1, 2)), MIXTURE)


@given(
    arrays(np.float32, (12, 2), elements=st.floats(allow_nan=False, allow_infinity=False, width=32))
)
def test_online_em_stays_valid_on_any_finite_stream(points):
    weights, means, covariances = jax.device_get(absorb_stream(STATE, points).mixture)
    assert (weights >= 0).all()
    assert weights.sum() == pytest.approx(1, abs=1e-5)
    assert np.isfinite(means).all()
    assert np.isfinite(np.linalg.cholesky(covariances.astype(np.float64))).all()


def test_classical_em_recovers_a_mixture_at_any_scale():
    scale, count = np.array([1e-4, 1e4]), 20_000
    fit = jax.device_get(rj.fit_mixture(0, (mixture_draws(count) + 50) * scale, 2))
    order = np.argsort(-fit.weights)
    # The small component has 2,000 draws; overlap at most doubles the errors of known labels.
    error = 2 * np.sqrt(2 / 2000)
    np.testing.assert_allclose(fit.weights[order], MIXTURE.weights, atol=4 * 2 * 0.3 / count**0.5)
    np.testing.assert_allclose(fit.means[order] / scale - 50, MIXTURE.means, atol=4 * error)
    covariances = fit.covariances[order] / np.outer(scale, scale)
    np.testing.assert_allclose(covariances, MIXTURE.covariances, atol=4 * 2 * error)


def test_classical_em_survives_repeated_draws_and_a_constant_coordinate():
    fit = rj.fit_mixture(0, np.repeat([[0.0, 1.0], [3.0, 1.0]], 50, axis=0), 4)
    rj.raptor(lambda x: 0.0).init(0, np.zeros((1, 2)), fit)
    np.testing.assert_allclose(fit.marginal_mean(), [1.5, 1.0], atol=1e-4)


@pytest.mark.parametrize(
    ("draws", "message"), [(np.zeros((4, 5, 2)), "reshape"), ([[0.0], [np.nan]], "row 1")]
)
def test_classical_em_refuses_bad_draws(draws, message):
    with pytest.raises(ValueError, match=message):
        rj.fit_mixture(0, draws, 2)
