"""The whole warm-up, through `sample`, on shapes with exact answers. A warning fails a test."""

import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean, assert_moments
from scipy import stats

import raptor_jax as rj
from benchmarks.accuracy import case_named
from benchmarks.judging import assess
from benchmarks.measures import LEVELS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::raptor_jax.SamplingWarning")]


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield


def assert_evidence(result, expected, its_error=0.0):
    value, error = result.log_evidence()
    assert abs(value - expected) < LIMIT * np.hypot(error, its_error) < 0.1


@pytest.mark.parametrize(("name", "is_x64"), [("demo", False), ("valley", False), ("valley", True)])
def test_the_table_of_modes_is_right_over_many_seeds(name, is_x64):
    case = case_named(name)
    with jax.enable_x64(is_x64):
        runs = [assess(case, case.sample(seed)) for seed in range(6)]
    assert [run["faults"] for run in runs] == [[]] * 6
    assert max(run["errors"]["mislabelled"] for run in runs) < 0.5 / 128_000**0.5
    # The first rows of six tables are independent.
    squares = sum(run["z"]["weights"][0] ** 2 for run in runs)
    # Resampled draws vary less than their errors say, so only the chains' share sets the floor.
    assert stats.chi2.ppf(1e-5, 6) * 4096 / 128_000 < squares < stats.chi2.isf(1e-5, 6)


def test_a_sensor_network_is_right():
    if "RAPTOR_JAX_DATA" not in os.environ:
        pytest.skip("RAPTOR_JAX_DATA does not name the folder with sensors_4.json")
    case = case_named("sensors_4")
    result, answers = case.sample(0), case.answers()
    assert assess(case, result)["faults"] == []
    assert_evidence(result, answers.log_evidence, answers.log_evidence_error)


@pytest.mark.parametrize("name", ["ordered", "ripples", "spike"])
def test_a_tiny_support_ripples_and_a_spike_have_the_right_quantiles(name):
    case = case_named(name)
    result, answers = case.sample(0, num_draws=256), case.answers()
    assert len(result.modes().weights) == 1
    assert result.num_evaluations < 8e6
    assert_mean(np.asarray(result.draws)[:, :, None] < answers.quantiles[1::4], LEVELS[1::4, None])
    assert_evidence(result, answers.log_evidence)


# These share one density on [0, 1]^5, so that they share its compiled programs.
ON_THE_CUBE = {
    "speck": lambda x, outside: jnp.where(jnp.all(abs(x - 0.7) < 0.04), 0, outside),
    "nothing": lambda x, outside: outside,
    "simplex": lambda x, outside: jnp.where(x.sum() < 1, 0, outside),
    "ball": lambda x, outside: jnp.where(jnp.sum((x - 0.5) ** 2) < 0.3**2, 0, outside),
    "steps": lambda x, outside: jnp.floor(4 * x[0]),
    "mesa": lambda x, outside: -20 * jnp.maximum(abs(x[0] - 0.5) - 0.2, 0),
}


def cube_density(x, shape, outside):
    return jax.lax.switch(shape, list(ON_THE_CUBE.values()), x, jnp.asarray(outside, x.dtype))


def on_the_cube(shape, outside=-np.inf, **options):
    args = np.int32(list(ON_THE_CUBE).index(shape)), outside
    return rj.sample(0, cube_density, np.full(5, 0.5), bounds=(0, 1), args=args, **options)


STEPS = np.exp(np.arange(4)) / 4


@pytest.mark.parametrize(
    ("shape", "outside", "volume", "mean"),
    [
        ("simplex", -np.inf, 1 / 120, 1 / 6),
        ("simplex", -1e30, 1 / 120, 1 / 6),
        ("ball", -1e4, 8 * np.pi**2 / 15 * 0.3**5, 0.5),
        ("steps", 0.0, STEPS.sum(), np.average((np.arange(4) + 0.5) / 4, weights=STEPS)),
        ("mesa", 0.0, 0.4 + (1 - np.exp(-6)) / 10, 0.5),
    ],
)
def test_walls_plateaus_and_steps_are_one_cheap_mode(shape, outside, volume, mean, precision):
    result = on_the_cube(shape, outside, progress=False)
    assert len(result.modes().weights) == 1
    assert result.num_evaluations < 2e6
    assert_mean(result.draws[..., 0], mean)
    assert_evidence(result, np.log(volume))


def test_climbs_that_stall_at_a_wall_from_one_start_do_not_prolong_the_search():
    options = {"bounds": (0, 1), "args": (np.int32(list(ON_THE_CUBE).index("simplex")), -1e30)}
    calls = [
        rj.sample(seed, cube_density, np.full(5, 0.5), progress=False, **options).num_evaluations
        for seed in range(16)
    ]
    assert max(calls) < 1.3 * min(calls)  # each false peak adds about a third


@pytest.mark.parametrize("outside", [-1e30, -1e4])
def test_a_speck_of_support_in_a_plateau_is_found(outside, precision):
    """It fills 3 millionths of the box, and the probe may make a million calls."""
    result = on_the_cube("speck", outside, num_draws=256, progress=False)
    assert_moments(result.draws, 0.7, 0.08 / 12**0.5)
    assert_evidence(result, 5 * np.log(0.08))


def test_a_plateau_with_no_support_in_reach_points_to_starts():
    with pytest.warns(rj.SamplingWarning, match="same low value everywhere.* in starts"):
        on_the_cube("nothing", -1e4, num_draws=64, progress=False)
    with pytest.raises(ValueError, match=r"was -1e\+30 at all .* in starts"):
        on_the_cube("nothing", -1e30, progress=False)


def test_a_crowd_of_more_modes_than_chains_is_weighed():
    side, width = 15, 0.05
    weights = np.linspace(1, 3, side) / (2 * side)

    def logdensity_fn(x):
        nearest = jnp.clip(jnp.round(x), 0, side - 1)
        heights = jnp.log(jnp.asarray(weights, x.dtype))[nearest.astype(int)]
        return jnp.sum(heights - (x - nearest) ** 2 / (2 * width**2))

    bounds = [-0.5, -0.5], [side - 0.5, side - 0.5]
    result = rj.sample(0, logdensity_fn, bounds=bounds, num_draws=256, progress=False)
    assert len(result.modes().weights) == side**2
    assert_mean(np.asarray(result.draws).round()[..., None] == np.arange(side), weights)
    value, error = result.log_evidence()
    assert abs(value - np.log(2 * np.pi * width**2)) < LIMIT * error < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_several_curved_tails_get_their_share_of_the_draws(seed):
    def logdensity_fn(x):
        return -jnp.sum((x[:3] - 1) ** 2 / 2 + 2 * (x[3:] - x[:3] ** 2) ** 2)

    # These tails fill every slot, and now and then one chain lingers at a tip.
    warnings.filterwarnings("ignore", "The chains disagree")
    result = rj.sample(seed, logdensity_fn, jnp.zeros(6), progress=False)
    assert_mean(result.draws[..., :3] > 1 + 2.5, stats.norm.sf(2.5))


@pytest.mark.parametrize("seed", range(3))
def test_no_thin_mode_is_lost_for_being_bent_by_the_box(seed):
    case = case_named("slivers", seed)
    verdict = assess(case, case.sample(seed))
    assert verdict["modes"] == 10 and verdict["faults"] == []


@pytest.mark.parametrize("seed", range(4))
def test_the_search_ends_on_ridges_whose_every_point_is_a_top(seed):
    target = rj.targets.shells()
    result = rj.sample(seed, target.logdensity_fn, bounds=target.bounds, progress=False)
    assert len(result.modes().weights) == 2 and not result.warnings
    assert_mean(result.draws[..., 0] > 0, 0.5)
