"""`sample` against exact answers. Any `SamplingWarning` fails a test here."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean, assert_moments
from scipy import stats

import raptor_jax as rj
from raptor_jax import targets

pytestmark = pytest.mark.filterwarnings("error::raptor_jax.SamplingWarning")


def assert_matches(result, target):
    assert_moments(result.draws, target.mean, target.deviation)
    labels = target.mode_of(result.draws)
    assert_mean(labels[..., None] == np.arange(len(target.mode_weights)), target.mode_weights)
    value, error = result.log_evidence()
    assert abs(value - target.log_evidence) < LIMIT * error < 0.1


@pytest.mark.parametrize(
    ("target", "num_modes"),
    [(targets.two_scales(20), 2), (targets.shells(), 2)],
    ids=["two_scales", "shells"],
)
def test_the_box_alone_gives_the_right_modes_moments_and_evidence(target, num_modes):
    result = rj.sample(0, target.logdensity_fn, bounds=target.bounds, progress=False)
    assert_matches(result, target)
    assert len(result.modes().weights) == num_modes


@pytest.fixture(scope="module")
def banana():
    target = targets.banana()
    return target, rj.sample(0, target.logdensity_fn, bounds=target.bounds, progress=False)


def test_the_banana_is_one_mode_with_the_right_arms_and_evidence(banana):
    target, result = banana
    assert len(result.modes().weights) == 1
    assert_mean(result.draws[..., 0] > 0, 0.5)
    assert_moments(result.draws[..., 2:], 0, 1)
    value, error = result.log_evidence()
    assert abs(value - target.log_evidence) < LIMIT * error < 0.1


def test_the_bananas_moments_are_within_monte_carlo_error(banana):
    target, result = banana
    assert_moments(result.draws, target.mean, target.deviation)


def test_the_far_tips_of_the_banana_get_their_share_of_the_draws(banana):
    depth = 3.5  # deviations along the curve, where chains alone seldom get
    assert_mean(abs(banana[1].draws[..., 0]) > 10 * depth, 2 * stats.norm.sf(depth))


def test_forty_modes_are_all_found_and_weighed():
    target = targets.forty_modes()
    assert_matches(rj.sample(0, target.logdensity_fn, bounds=target.bounds, progress=False), target)


def test_the_small_mode_of_the_papers_data_gets_its_weight():
    if "RAPTOR_JAX_DATA" not in os.environ:
        pytest.skip("RAPTOR_JAX_DATA does not name the folder with loh.dat")
    target = targets.loh(*np.loadtxt(Path(os.environ["RAPTOR_JAX_DATA"], "loh.dat"), dtype=int).T)
    result = rj.sample(0, target.logdensity_fn, bounds=target.bounds, progress=False)
    assert_matches(result, target)
    modes = result.modes()
    assert np.all(abs(modes.weights - target.mode_weights) < LIMIT * modes.errors)


def test_a_needle_comes_out_right_from_one_start_in_it():
    target = targets.needle()
    starts = np.full((32, 20), 2.0)
    starts[17] = -2.1
    result = rj.sample(0, target.logdensity_fn, bounds=target.bounds, starts=starts, progress=False)
    assert_matches(result, target)


def lopsided(x, weight, distance):
    left, right = -((x + distance) ** 2) / 2, -((x - distance) ** 2) / 2
    return jnp.logaddexp(left + jnp.log(weight), right + jnp.log1p(-weight))


def test_modes_report_weights_errors_means_and_crossings():
    starts = np.array([-10.0, 10.0] * 16)
    result = rj.sample(0, lopsided, starts=starts, args=(0.95, 10.0), progress=False)
    weights, errors, means, crossings = result.modes()
    assert np.all(abs(weights - [0.95, 0.05]) < LIMIT * errors)
    np.testing.assert_array_equal(result.mode, result.draws > 0)
    np.testing.assert_allclose(means, [-10, 10], atol=LIMIT * np.sqrt(2 / 6400))
    steps = np.diff(np.asarray(result.mode), axis=1)
    assert crossings.tolist() == [(steps < 0).sum(), (steps > 0).sum()]
    expected = jax.vmap(lopsided, (0, None, None))(result.draws[0], 0.95, 10.0)
    np.testing.assert_allclose(result.logdensity[0], expected, atol=1e-5)


@pytest.mark.parametrize("num_draws", [32, 160], ids=["from chains", "mostly resampled"])
def test_new_data_compiles_nothing_and_the_errors_are_honest(num_draws):
    def fit(seed, weight):
        options = {"args": (weight, 4.0 + seed), "num_draws": num_draws, "progress": False}
        return rj.sample(seed, lopsided, bounds=(-60, 60), **options)

    fit(0, 0.5)
    events, scores = [], []

    def listen(event, duration, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for seed, weight in enumerate(np.linspace(0.55, 0.97, 20).tolist()):
            result = fit(seed, weight)
            (value, error), modes = result.log_evidence(), result.modes()
            scores += [(value - np.log(2 * np.pi) / 2) / error]
            scores += [(modes.weights[0] - weight) / modes.errors[0]]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "backend_compile" in event or "to_mlir" in event]
    # The mean of 40 squared standard normals lies in this range 99.99 % of the time.
    # Resampled draws vary less than their errors say, so only the chains' 32 set the floor.
    assert 0.35 * 32 / num_draws < np.mean(np.square(scores)) < 2.12


def test_a_density_that_reads_changed_data_is_traced_again():
    centre = np.zeros(1)

    def logdensity_fn(x):
        return -((x - centre[0]) ** 2) / 2

    for value in 0.0, 5.0:
        centre[0] = value
        assert_moments(
            rj.sample(0, logdensity_fn, 0.0, num_draws=64, progress=False).draws, value, 1
        )
