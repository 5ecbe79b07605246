"""Small models of everyday kinds, with their own priors and no box, against exact answers."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean, assert_moments
from schools import assert_schools
from scipy import stats

import raptor_jax as rj
from benchmarks.problems import scales, series

pytestmark = pytest.mark.slow


def assert_right(case, result):
    answers, (value, error) = case.answers(), result.log_evidence()
    assert result.warnings == []
    assert_moments(case.quantities(result.draws), answers.mean, answers.deviation)
    assert abs(value - answers.log_evidence) < LIMIT * error < 0.1


@pytest.mark.parametrize("is_double", [False, True])
def test_centred_schools_reach_down_the_neck(is_double):
    with jax.enable_x64(is_double):
        result = scales.schools().sample(0)
        assert_schools(result, result.draws["scales"][..., 0])


@pytest.mark.parametrize(
    "case",
    [scales.groups(150), scales.crossed(), scales.local_level(50)],
    ids=["half-Cauchy groups", "uniform crossed effects", "inverse-gamma state space"],
)
def test_scales_and_evidence_match_quadrature(case):
    with jax.enable_x64():
        assert_right(case, case.sample(0, num_draws=400))


@pytest.mark.parametrize("seed", range(3))
def test_both_ends_of_neals_funnel_are_reached(seed):
    result = rj.sample(seed, rj.targets.funnel().logdensity_fn, np.zeros(10), progress=False)
    (value, error), ends = result.log_evidence(), np.array([-7.5, 7.5])
    assert result.warnings == []
    assert abs(value) < LIMIT * error < 0.01
    assert_mean(np.asarray(result.draws)[..., :1] < ends, stats.norm.cdf(ends / 3))


def test_a_stored_run_through_a_funnel_opens_and_can_be_extended(tmp_path):
    folder = Path(__file__).parents[1] / "fixtures" / "checkpoint_v4_with_funnel"
    stored = np.load(folder / "draws.npy")["position"].swapaxes(0, 1)
    np.testing.assert_array_equal(rj.load(folder).draws["scales"], stored[..., -1:])
    copy = shutil.copytree(folder, tmp_path / "copy")
    longer = scales.schools().sample(0, num_chains=32, checkpoint=copy)
    np.testing.assert_array_equal(longer.draws["scales"][:, :16], stored[..., -1:])
    assert_schools(longer, longer.draws["scales"][..., 0])


def test_a_non_centred_hierarchy_that_the_data_pin_down_is_right():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.1, 0.5, 60)
    case = scales.schools(rng.normal(1, np.hypot(errors, 1)), errors)

    def logdensity_fn(x):
        centred = x | {"groups": x["mean"] + x["scales"] * x["groups"]}
        return case.logdensity_fn(centred) + len(errors) * jnp.log(x["scales"][0])

    with jax.enable_x64():
        assert_right(case, case._replace(logdensity_fn=logdensity_fn).sample(0, num_draws=400))


def test_two_phases_of_a_long_series_are_weighed():
    case = series.two_phases(140)
    result = case.sample(0, num_draws=200)
    assert_right(case, result)
    assert len(result.modes().weights) == 2
    assert_mean(result.mode == 0, 0.7)


def test_a_periodic_coordinate_leaves_the_wells_on():
    def logdensity_fn(x):
        return jnp.sum(6 * (x[1:] - 0.1) ** 2 - (x[1:] - 0.1) ** 4) + 3 * jnp.cos(x[0] - np.pi)

    upper, is_angle = np.append(np.pi, np.full(12, 5.0)), np.arange(13) == 0
    options = {"periodic": is_angle, "num_draws": 200, "progress": False}
    result = rj.sample(0, logdensity_fn, bounds=(-upper, upper), **options)
    assert result.warnings == []
    assert "one well along each of the 12 axes" in repr(result)
    assert_mean(result.draws > 0.1 * ~is_angle[None, None], 0.5)
    assert_mean(np.cos(result.draws[..., 0]), -0.809985)  # I_1(3) / I_0(3)


def test_a_gradient_that_cannot_be_traced_is_reported():
    def logdensity_fn(x):
        return -jax.lax.while_loop(lambda total: total < 0, lambda total: total + 1, x @ x) / 2

    result = rj.sample(0, logdensity_fn, np.zeros(2), num_draws=200, progress=False)
    assert "gradient was not used" in repr(result)
    assert "while_loop" in repr(result)
    assert_moments(result.draws, 0, 1)
