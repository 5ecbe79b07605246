"""Awkward inputs that must work. Any `SamplingWarning` fails a test here."""

import collections

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean, assert_moments
from quick_compilation import quick_compilation  # noqa: F401
from scipy import special, stats

import raptor_jax as rj

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


def sample(logdensity_fn, position=None, key=0, **options):
    return rj.sample(
        key, logdensity_fn, position, **{"progress": False, "num_draws": 400} | options
    )


def assert_evidence(result, expected):
    value, error = result.log_evidence()
    assert abs(value - expected) < LIMIT * error < 0.1


# The cases of one shape share one density, so that they share its compiled programs.
SCALAR_CASES = {
    "normal": lambda x: -(x**2) / 2,
    "hole": lambda x: jnp.where(abs(x) < 0.5, -jnp.inf, -(x**2) / 2),
    "penalty": lambda x: jnp.where(abs(x) < 1, -(x**2) / 2, -1e18),
    "student": lambda x: -2 * jnp.log1p(x**2 / 3),
}


def scalar_density(x, case):
    return jax.lax.switch(case, list(SCALAR_CASES.values()), x)


def scalar(case, position=0.7, **options):
    return sample(
        scalar_density, position, args=(np.int32(list(SCALAR_CASES).index(case)),), **options
    )


def gaussian(x, mean, whitening):
    return -jnp.sum((whitening @ (x - mean)) ** 2) / 2


def test_a_scalar_position_or_an_int(dtype):
    result = scalar("normal", 0)
    assert (result.draws.shape, result.draws.dtype) == ((128, 400), dtype)
    assert_moments(result.draws, 0, 1)
    assert_evidence(result, np.log(2 * np.pi) / 2)


def test_one_chain():
    assert_moments(scalar("normal", num_chains=1, num_draws=4000).draws, 0, 1, batches=100)


def test_two_chains_in_fifty_dimensions():
    result = sample(lambda x: -(x @ x) / 2, np.zeros(50), num_chains=2, num_draws=2000)
    assert_moments(result.draws, 0, 1, batches=100)
    chex.assert_tree_all_finite(result.mixture)


def test_keys_and_progress_leave_the_draws_alone(capsys):
    keys = jax.random.key(0), jax.random.PRNGKey(0), 0
    first, *others = [scalar("normal", key=key).draws for key in keys]
    assert capsys.readouterr().err == ""
    chex.assert_trees_all_equal(first, *others, scalar("normal", progress=True).draws)
    shown = capsys.readouterr().err
    assert "Warm-up" in shown
    assert "400/400" in shown
    assert (scalar("normal", key=1).draws != first).any()


def test_thin_keeps_every_seventh_draw_of_the_chains():
    thinned, full = scalar("normal", thin=7, num_draws=4), scalar("normal", num_draws=28)
    np.testing.assert_allclose(thinned.draws, full.draws[:, 6::7], atol=1e-5)


def test_identical_starts_spread(dtype):
    assert_moments(scalar("normal", None, starts=np.ones(16)).draws, 0, 1)


def test_a_start_a_thousand_deviations_away(dtype):
    assert_moments(scalar("normal", 1000.0).draws, 0, 1)


def test_a_hole_of_minus_infinity(dtype):
    result, tail = scalar("hole", 0.0), stats.truncnorm(0.5, np.inf)
    assert abs(result.draws).min() >= 0.5
    assert_moments(result.draws, 0, np.sqrt(tail.moment(2)))
    assert_evidence(result, np.log(2 * stats.norm.sf(0.5) * np.sqrt(2 * np.pi)))


def test_a_finite_penalty_outside_the_support(dtype):
    result = scalar("penalty", 3.0)
    assert_moments(result.draws, 0, stats.truncnorm(-1, 1).std())
    assert abs(result.mixture.means).max() < 1


def test_student_t_quantiles(dtype):
    levels = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    draws = np.asarray(scalar("student").draws)
    assert_mean(draws[..., None] < stats.t(3).ppf(levels), levels)


def test_scales_from_a_millionth_to_a_million(dtype):
    scales = np.array([1e-6, 1, 1e6])
    result = sample(gaussian, np.zeros(3), args=(scales, np.diag(1 / scales)))
    assert_moments(result.draws, scales, scales)


def test_a_large_mean_with_a_small_deviation_in_float64():
    with jax.enable_x64(True):
        result = sample(gaussian, np.zeros(3), args=(np.full(3, 1e6), 1e3 * np.eye(3)))
        assert_moments(result.draws, 1e6, 1e-3)


def test_a_correlation_of_four_nines(dtype):
    whitening = np.linalg.inv(np.linalg.cholesky(0.9999 + 0.0001 * np.eye(3)))
    draws = np.asarray(sample(gaussian, [3, -2, 1], args=(np.zeros(3), whitening)).draws)
    assert_moments(draws, 0, 1)
    assert_moments(draws @ whitening.T, 0, 1)


def test_ten_components_on_one_gaussian():
    result = sample(gaussian, np.zeros(3), args=(np.zeros(3), np.eye(3)), num_components=10)
    assert result.mixture.means.shape == (10, 3)
    chex.assert_tree_all_finite(result.mixture)
    assert_moments(result.draws, 0, 1)


Pair = collections.namedtuple("Pair", "beta waiting")


def test_structures_bounds_periods_and_aux_together(dtype):
    def logdensity_fn(position):
        beta, waiting = position["pair"]
        value = (
            -jnp.log(beta) / 2
            - jnp.log1p(-beta) / 2
            - waiting
            + 4 * jnp.cos(position["angle"] - np.pi)
        )
        value += position["below"] - jnp.sum(position["free"] ** 2) / 2
        return value, {"double": 2 * waiting, "is_high": beta > 0.5}

    position = {
        "pair": Pair(0.5, 1),
        "angle": 0,  # the density's minimum, where a climb has no slope
        "below": -1,
        "flat": [0, 0, 0],
        "free": np.ones((2, 2)),
    }
    lower = {"pair": 0, "angle": jnp.array(-np.pi), "flat": -jnp.ones(3)}
    upper = {"pair": Pair(1, np.inf), "angle": np.pi, "flat": 3, "below": 0}
    result = sample(
        logdensity_fn,
        position,
        bounds=(lower, upper),
        periodic={"angle": jnp.array(True)},
        has_aux=True,
    )
    draws = jax.tree.map(np.asarray, result.draws)
    beta, waiting = draws["pair"]
    assert isinstance(draws["pair"], Pair)
    assert (draws["flat"].shape, draws["free"].shape) == ((128, 400, 3), (128, 400, 2, 2))

    assert 0 < beta.min() < beta.max() < 1
    assert draws["below"].max() < 0 < waiting.min()
    assert_moments(beta, 0.5, 8**-0.5)
    assert_moments(waiting, 1, 1)
    assert_moments(draws["below"], -1, 1)
    assert_moments(draws["flat"], 1, 4 / 12**0.5)
    assert_moments(draws["free"], 0, 1)
    assert_evidence(result, np.log(np.pi * 2 * np.pi * special.i0(4) * 4**3 * (2 * np.pi) ** 2))

    assert_mean(draws["angle"] > 0, 0.5)
    assert_mean(np.cos(draws["angle"]), -special.i1(4) / special.i0(4))
    (angle,) = result.modes().means["angle"]
    assert np.cos(angle) < -0.999

    assert not np.all(result.is_accepted)
    chex.assert_trees_all_equal(result.aux, {"double": 2 * waiting, "is_high": beta > 0.5})


def test_float32_positions_stay_float32_when_x64_is_on():
    with jax.enable_x64(True):
        result = sample(
            lambda x: -jnp.sum((x * np.ones(2)) ** 2) / 2, np.zeros(2, np.float32), bounds=(-9, 9)
        )
    arrays = jax.tree.leaves((result.draws, result.logdensity, result.mixture))
    assert {array.dtype.name for array in arrays} == {"float32"}
    assert_moments(result.draws, 0, 1)


def two_modes(x):
    return jnp.logaddexp(-jnp.sum((x - 4) ** 2) / 2, np.log(3) - jnp.sum((x + 4) ** 2) / 2)


def nan_gradient(x):
    return two_modes(x) + jnp.sqrt(x[0] - x[0])


def looping(x):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, two_modes(x)), (0, x[0]))[1]


@pytest.mark.parametrize("logdensity_fn", [nan_gradient, looping])
def test_the_gradient_free_path(logdensity_fn):
    assert_moments(sample(logdensity_fn, np.zeros(2)).draws, -2, 13**0.5)


def test_overflow_at_absurd_proposals_is_no_cause_for_a_warning():
    def logdensity_fn(scale):  # NaN once the square underflows
        return jax.scipy.stats.norm.logpdf(1.0, 0.0, scale) + jnp.log(scale) - 1 / scale - scale

    assert sample(logdensity_fn, 1.0, bounds=(0, np.inf), num_draws=4000).warnings == []
