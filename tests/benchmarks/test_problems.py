"""Each problem's density has the answers that it is judged by."""

import functools
import json

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

from benchmarks import accuracy, measures
from benchmarks.posteriors import data_path
from benchmarks.problems import curved, network, orbit, references, rings, sensors
from benchmarks.structure import planets


def case_or_skip(name):
    try:
        return accuracy.case_named(name)
    except FileNotFoundError as error:
        pytest.skip(str(error))


@functools.cache
def batched(logdensity_fn):
    return jax.jit(jax.vmap(lambda x, args: logdensity_fn(x, *args), (0, None)))


def evaluate(case, points):
    return np.asarray(batched(case.logdensity_fn)(points, case.args), float)


def assert_evidence(log_ratios, answers, precision):
    """`log_ratios` are of the density to a proposal's, at that proposal's draws."""
    ratios = np.exp(log_ratios - answers.log_evidence)
    error = np.hypot(ratios.std() / np.sqrt(len(ratios)), answers.log_evidence_error)
    assert error < precision
    assert abs(ratios.mean() - 1) < 4 * error + 1e-5


def assert_answers(case, points, log_proposal, precision):
    """Importance sampling gives the evidence, moments, quantiles, and modes' weights and means."""
    answers, log_ratios = case.answers(), evaluate(case, points) - log_proposal
    assert_evidence(log_ratios, answers, precision)
    weights = special.softmax(log_ratios)
    errors = measures.errors(case.estimates(points, weights), answers)
    assert max(errors.values()) < 4 * precision
    if answers.quantiles is not None:
        levels = np.array([weights @ (points < row) for row in answers.quantiles])
        assert np.abs(levels - measures.LEVELS[:, None]).max() < 2 * precision
    if answers.mode_means is not None:
        members = weights * (case.mode_of(points) == np.arange(len(answers.mode_means))[:, None])
        offsets = members @ points / answers.mode_weights[:, None] - answers.mode_means
        assert np.abs(offsets / answers.deviation).max() < 10 * precision


def between_quantiles(case, size):
    """Independent coordinates, each uniform between neighbouring quantiles, and their density."""
    answers, rng = case.answers(), np.random.default_rng(0)
    ends = answers.quantiles[[0, -1]] + np.outer([-4, 4], answers.deviation)
    edges = np.insert(np.clip(ends, *case.bounds), 1, answers.quantiles, axis=0)
    bins = rng.integers(20, size=(size, edges.shape[1]))
    low, high = (np.take_along_axis(edges, bins + step, axis=0) for step in (0, 1))
    return rng.uniform(low, high), -np.log(20 * (high - low)).sum(axis=1)


@pytest.mark.parametrize("name", ["sensors_4", "galaxies", "orbit", "curved", "ripples", "spike"])
def test_float32_is_kept_and_finite_to_the_corners_of_the_box(name):
    case = case_or_skip(name)
    shares = np.random.default_rng(0).integers(3, size=(200, len(case.bounds[0]))) / 2
    points = np.float32(case.bounds[0] + shares * (case.bounds[1] - case.bounds[0]))
    with jax.enable_x64():
        both = jax.value_and_grad(lambda x: case.logdensity_fn(x, *case.args))
        values, gradients = jax.jit(jax.vmap(both))(points)
    assert values.dtype == np.float32
    assert np.isfinite(values).all()
    assert np.isfinite(gradients).all()


@pytest.mark.parametrize(("name", "size"), [("valley", 40_000), ("demo", 500)])
def test_simple_answers_on_a_grid(name, size):
    case, (axis, step) = accuracy.case_named(name), np.linspace(-20, 30, size, retstep=True)
    dimension = len(case.position)
    points = np.stack(np.meshgrid(*dimension * [axis]), axis=-1).reshape(-1, dimension)
    masses, answers = np.exp(evaluate(case, points)) * step**dimension, case.answers()
    members = masses * (case.mode_of(points) == np.arange(len(answers.mode_weights))[:, None])
    assert members.sum(axis=1) == pytest.approx(answers.mode_weights, abs=2e-5)
    assert members @ points / answers.mode_weights[:, None] == pytest.approx(
        answers.mode_means, abs=1e-3
    )
    assert max(measures.errors(case.estimates(points, masses), answers).values()) < 1e-4


def test_the_valleys_border_is_its_lowest_point():
    case, points = accuracy.case_named("valley"), np.linspace(0, 8, 801)[:, None]
    assert abs(case.mode_of(points).argmax() - evaluate(case, points).argmin()) <= 1


@pytest.mark.parametrize("name", ["simplex", "ripples"])
def test_answers_by_importance_sampling(name):
    case = accuracy.case_named(name)
    law = stats.norm(0, 1.1) if name == "ripples" else stats.beta(1, 3)
    points = law.rvs((100_000, len(case.bounds[0])), np.random.default_rng(0))
    assert_answers(case, points, law.logpdf(points).sum(axis=1), 0.006)


def test_ordered_answers_are_those_of_sorted_uniforms():
    case, points = accuracy.case_named("ordered"), np.random.default_rng(0).random((100_000, 8))
    assert_answers(case, np.sort(points), np.log(40_320), 0.005)
    assert np.isfinite(evaluate(case, points)).sum() < 12


def test_spike_answers():
    parts = [stats.multivariate_normal(np.eye(5)[0] * c, s**2) for c, s in [(0, 1.1), (0.5, 0.06)]]
    points = np.vstack([part.rvs(50_000, seed) for seed, part in enumerate(parts)])
    log_proposal = np.logaddexp(*(part.logpdf(points) for part in parts)) - np.log(2)
    assert_answers(accuracy.case_named("spike"), points, log_proposal, 0.005)


@pytest.mark.parametrize("seed", range(3))
def test_curved_modes_are_apart_inside_the_box_and_have_their_answers(seed):
    case, (modes, weights) = curved.curved(seed), curved.random_modes(seed)
    rng, points, log_proposal = np.random.default_rng(0), [], []
    for label, mode in enumerate(modes):
        z = rng.normal(size=(20_000, len(mode.centre)))
        log_proposal.append(stats.norm.logpdf(z).sum(axis=1) - np.linalg.slogdet(mode.factor)[1])
        rim = z / np.linalg.norm(z, axis=1, keepdims=True) * stats.chi(z.shape[1]).isf(1e-5)
        for u in z, rim:
            u[:, 1] += mode.bend * (u[:, 0] ** 2 - 1)
            u[:] = mode.centre + u @ mode.factor.T
        assert np.all(case.mode_of(rim) == label)
        assert np.all((case.bounds[0] < rim) & (rim < case.bounds[1]))
        points.append(z)
    assert weights.min() >= 0.02
    assert_answers(case, np.vstack(points), np.hstack(log_proposal) - np.log(len(modes)), 0.006)


def test_the_galaxies_have_the_stored_evidence():
    case = case_or_skip("galaxies")
    answers, rng = case.answers(), np.random.default_rng(0)
    mean, covariance = answers.mean, np.diag(answers.deviation**2)
    for size in 3 * [15_000]:
        proposal = stats.multivariate_t(mean, covariance, df=4)
        points = proposal.rvs(size, rng)
        is_inside = np.all((case.bounds[0] < points) & (points < case.bounds[1]), axis=1)
        log_ratios = evaluate(case, points) + np.log(6) - proposal.logpdf(points)
        log_ratios = np.where(is_inside & (case.mode_of(points) == 0), log_ratios, -np.inf)
        weights = special.softmax(log_ratios)
        mean, covariance = weights @ points, np.cov(points.T, aweights=weights)
    assert_evidence(log_ratios, answers, 0.03)
    shuffled = answers.mean.reshape(3, 3)[:, [2, 0, 1]].reshape(1, 9)
    assert case.quantities(shuffled)[0] == pytest.approx(answers.mean)


def true_anomaly(mean, e):
    eccentric = optimize.newton(lambda x: x - e * np.sin(x) - mean, mean, tol=1e-10)
    return 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(eccentric / 2))


def test_the_true_anomaly_solves_keplers_equation():
    mean, e = (grid.ravel() for grid in np.meshgrid(np.linspace(-7, 7, 500), [0, 0.3, 0.6]))
    true = true_anomaly(mean, e)
    with jax.enable_x64():
        found = np.array(jax.jit(orbit.true_anomaly)(mean, e))
    assert found == pytest.approx(np.array([np.cos(true), np.sin(true)]), abs=1e-6)


def test_the_orbits_density_is_the_stated_model():
    case = case_or_skip("orbit")
    data = json.loads(data_path("orbit.json").read_text())
    points = between_quantiles(case, 100)[0]
    log_period, e, w, phase, amplitude, drift = points.T[..., None]
    true = true_anomaly(2 * np.pi * np.array(data["t"]) / np.exp(log_period) - phase, e)
    predicted = amplitude * (np.cos(true + w) + e * np.cos(w)) + drift
    expected = stats.norm(predicted, 1.5).logpdf(data["y"]).sum(axis=1)
    expected += stats.norm(0, 10).logpdf(points[:, 4:]).sum(axis=1)
    assert evaluate(case, points) == pytest.approx(expected, rel=1e-4)


def test_rings_give_the_stored_answers():
    case_or_skip("sensors_4")
    exact, found = references.stored("sensors_4"), rings.solve(*network.load("sensors_4"), 0.004)
    error = np.hypot(exact["log_z_error"], found["log_z_error"])
    assert abs(found["log_z"] - exact["log_z"]) < 4 * error < 0.02
    assert found["sd"] == pytest.approx(exact["sd"], rel=0.02)
    # Each quantile lies within 0.01 of its level: a fifth of the way to the next.
    quantiles = np.array(exact["quantiles"])
    for ours, theirs in zip(np.transpose(found["quantiles"]), quantiles.T, strict=True):
        is_dense = np.abs(np.gradient(theirs)) < 0.1
        levels = np.interp(ours, theirs, measures.LEVELS)
        assert np.abs(levels - measures.LEVELS)[is_dense].max() < 0.01


def test_a_networks_density_has_the_evidence_that_rings_find():
    small = network.Network(2, np.array([[0.1, 0.2], [0.3, 0.2]]), [(0, 1), (0, 2), (0, 3)])
    readings = np.array([0.05, 0.1, 0.13])
    case = references.referenced(
        small.logdensity, rings.solve(small, readings, 0.005), bounds=small.bounds, args=(readings,)
    )
    points, log_proposal = between_quantiles(case, 200_000)
    assert_evidence(evaluate(case, points) - log_proposal, case.answers(), 0.02)


def test_networks_share_a_function_and_are_solved_once(tmp_path, monkeypatch):
    case_or_skip("sensors_4")
    solved, reference = [], references.stored("sensors_4")
    monkeypatch.setattr(sensors, "RESULTS", tmp_path)
    monkeypatch.setattr(rings, "solve", lambda _, readings: solved.append(readings) or reference)
    first, second, again = (accuracy.case_named("networks", seed) for seed in (3, 4, 13))
    assert first.logdensity_fn is second.logdensity_fn
    assert np.array_equal(solved, [again.args[0], second.args[0]])
    assert not np.allclose(*solved)


def test_the_peers_cube_gives_the_planets_own_prior():
    windows, unit = np.array([[1.25, 1e4], [30, 50]]), np.linspace(0.03, 0.97, 12)
    found, parts = planets.from_cube(windows, unit), np.split(unit, [1, 2, 4, 6, 8, 10])
    for (name, law), levels in zip(planets.prior_of(windows).items(), parts, strict=True):
        np.testing.assert_allclose(found[name], law.ppf(levels), 1e-5)


def test_the_planets_series_are_the_cosine_and_sine():
    angles = np.linspace(-4, 4, 1001)
    np.testing.assert_allclose(
        planets.cos_and_sin(angles), [np.cos(angles), np.sin(angles)], 0, 1e-13
    )
