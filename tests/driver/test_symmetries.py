"""Symmetries that the user never declares, against closed forms."""

import importlib
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean, assert_moments
from quick_compilation import quick_compilation  # noqa: F401
from scipy import special, stats

import raptor_jax as rj
from raptor_jax.driver import hosted

pytestmark = pytest.mark.slow

OPTIONS = {"num_draws": 128, "progress": False}
PLACES = np.array([[-4.0, 0.0, 5.0], [1.0, -2.0, 3.0]], np.float32)
ORDERS = np.array(list(itertools.permutations(range(3))))
SCATTERED = np.array([[5, 0, 3], [1, 6, 2]])  # of seven coordinates
WIDTH = 0.3


def copies(blocks, tilts=0.0, places=PLACES):
    """A normal about each order of the places. With no tilts, log Z is log 6."""
    scores = (blocks[:, ORDERS] - places[:, None]) / WIDTH
    terms = -(scores**2).sum((0, 2)) / 2 - 6 * np.log(WIDTH * (2 * np.pi) ** 0.5)
    return jax.nn.logsumexp(terms + tilts)


def scattered(x, places=PLACES):
    return copies(x[SCATTERED], 0.0, places) - (x[4] - 1) ** 2 / 2 - np.log(2 * np.pi) / 2


def assert_evidence(result, exact):
    value, error = result.log_evidence()
    assert result.warnings == [] and abs(value - exact) < LIMIT * error < 0.1


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("run")


@pytest.fixture(scope="module")
def result(folder):
    return rj.sample(0, scattered, np.zeros(7), args=(PLACES,), checkpoint=folder, **OPTIONS)


def test_blocks_scattered_in_a_vector_are_found_and_the_whole_posterior_is_drawn(result):
    assert len(result.symmetries) == 1 and result.symmetries[0].endswith("exchanged: 6 copies")
    assert_evidence(result, np.log(6))
    modes = result.modes()
    np.testing.assert_allclose(modes.weights, np.full(6, 1 / 6))
    assert_mean(np.asarray(result.mode)[..., None] == np.arange(6), 1 / 6)
    for index, means in enumerate(np.asarray(modes.means)):
        np.testing.assert_allclose(result.mode_draws(index).mean(0), means, atol=0.1)
    assert_mean(result.draws[..., SCATTERED], np.tile(PLACES.mean(1, keepdims=True), 3))


def test_one_copy_has_like_components_aligned_and_is_what_is_printed(result):
    one = result.folded()
    blocks = np.asarray(one.draws)[..., SCATTERED]
    assert_moments(blocks[..., blocks[:, :, 0].mean((0, 1)).argsort()], PLACES, WIDTH)
    assert one.log_evidence() == result.log_evidence() and len(one.modes().weights) == 1
    assert "one copy" in repr(result)


def test_symmetries_are_saved_extended_and_carried_over(result, folder, tmp_path):
    result.save(tmp_path / "kept")
    for loaded in rj.load(tmp_path / "kept"), rj.load(folder):
        assert repr(loaded) == repr(result)
        np.testing.assert_array_equal(loaded.folded().draws, result.folded().draws)
    given = {"position": np.zeros(7), **OPTIONS, "num_draws": 160}
    longer = rj.sample(0, scattered, args=(PLACES,), checkpoint=folder, **given)
    np.testing.assert_array_equal(longer.draws[:, :128], result.draws)
    warm = rj.sample(1, scattered, args=(PLACES + 0.2,), warm_start=result, **given)
    assert "was carried over" in repr(warm) and warm.symmetries == result.symmetries
    assert_evidence(warm, np.log(6))
    assert_mean(warm.draws[..., SCATTERED].mean(3), PLACES.mean(1) + 0.2)


def test_a_near_symmetry_is_not_assumed():
    tilts = np.linspace(0, 0.5, 6, dtype=np.float32)
    result = rj.sample(0, lambda x: copies(x, tilts), np.zeros((2, 3)), **OPTIONS)
    assert result.symmetries == []
    assert_evidence(result, special.logsumexp(tilts))


def test_a_symmetry_that_fails_only_where_the_mass_is_is_not_assumed():
    def logdensity_fn(x):
        return copies(x) + jnp.log(4) * (abs(x - PLACES) < 5 * WIDTH).all()

    result = rj.sample(0, logdensity_fn, np.zeros((2, 3)), **OPTIONS)
    assert result.symmetries == []
    assert_evidence(result, np.log(9))


def test_signs_that_change_together():
    def logdensity_fn(x):
        sides = [-((sign * x["w"] - PLACES[1]) ** 2).sum() / (2 * WIDTH**2) for sign in (1, -1)]
        return jnp.logaddexp(*sides) - (x["b"] - 1) ** 2 / 2

    result = rj.sample(0, logdensity_fn, {"w": np.zeros(3), "b": 0.0}, **OPTIONS)
    assert result.symmetries == ["w can change sign together: 2 copies"]
    assert_evidence(result, np.log(2 * (2 * np.pi) ** 2 * WIDTH**3))
    one = np.asarray(result.folded().draws["w"])
    assert_moments(one * np.sign(one[0, 0, 2]), PLACES[1], WIDTH)


def test_a_rotation_is_reported():
    def logdensity_fn(x):
        return -((x @ x - 9) ** 2) / 8

    result = rj.sample(0, logdensity_fn, np.zeros(2), **OPTIONS)
    assert result.symmetries == ["x can be rotated by any angle, so the means of these say nothing"]
    assert_evidence(result, np.log(np.pi * (8 * np.pi) ** 0.5))


@pytest.mark.parametrize(("model", "size"), [("mixture", 3), ("labelled", 2)])
def test_a_normal_mixture_matches_the_sum_over_allocations(model, size):
    pytest.importorskip("numpyro")
    mixtures = importlib.import_module("benchmarks.structure.mixtures")
    data = mixtures.clusters(12, size, 8)
    with jax.numpy_rank_promotion("allow"):
        result = mixtures.problem(model, size, data).sample(0, **OPTIONS)
    assert result.symmetries[0].endswith(f"exchanged: {math.factorial(size)} copies")
    assert_evidence(result, mixtures.allocations.exact_log_z(data, size))
    assert_mean(result.draws["w"], 1 / size)
    means = np.sort(np.median(result.folded().draws["mu"], (0, 1)))
    np.testing.assert_allclose(means, np.sort(data).reshape(size, -1).mean(1), atol=0.2)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_mixture_is_folded_whatever_the_units_of_its_data(unit):
    pytest.importorskip("numpyro")
    mixtures = importlib.import_module("benchmarks.structure.mixtures")
    numpyro, dist, data = mixtures.numpyro, mixtures.dist, mixtures.clusters(12, 3, 8)

    def model(data, unit):
        weights = numpyro.sample("w", dist.Dirichlet(jnp.full(3, mixtures.CONCENTRATION)))
        with numpyro.plate("component", 3):
            prior = dist.InverseGamma(mixtures.SHAPE, mixtures.SCALE * unit**2)
            sigma = jnp.sqrt(numpyro.sample("variance", prior))
            mu = numpyro.sample("mu", dist.Normal(0, sigma / mixtures.STRENGTH**0.5))
        parts = dist.Categorical(weights), dist.Normal(mu, sigma)
        numpyro.sample("y", dist.MixtureSameFamily(*parts), obs=data)

    with jax.numpy_rank_promotion("allow"):
        result = mixtures.sample_model(0, model, data * unit, jnp.asarray(unit), **OPTIONS)
    assert result.symmetries[0].endswith("exchanged: 6 copies")
    assert_evidence(result, mixtures.allocations.exact_log_z(data, 3) - 12 * np.log(unit))


def test_a_black_box_far_from_the_origin_is_not_probed_where_it_overflows():
    def logdensity_fn(x):
        log_scale = x[2] / 100
        scores = (x[:2] - 300) * math.exp(-log_scale)
        return -(scores @ scores + x[2] ** 2) / 2 - 2 * log_scale - 1.5 * math.log(2 * math.pi)

    position = np.array([300.0, 300, 0])
    assert_evidence(rj.sample(0, rj.black_box(logdensity_fn), position, effort=0.1, **OPTIONS), 0)


def test_a_pymc_mixture_matches_the_sum_over_allocations():
    pm = pytest.importorskip("pymc")
    exact = importlib.import_module("benchmarks.structure.allocations")
    data = np.random.default_rng(0).normal(8.0 * (np.arange(12) % 3 - 1))
    without_c = pm.pytensorf.pytensor.config.change_flags(cxx="")
    with jax.numpy_rank_promotion("allow"), without_c, pm.Model():
        sigma = pm.InverseGamma("variance", exact.SHAPE, exact.SCALE, shape=3) ** 0.5
        mu = pm.Normal("mu", 0, sigma / exact.STRENGTH**0.5)
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(3)), mu, sigma, observed=data)
        result = importlib.import_module("raptor_jax.interop.pymc").sample_model(0, **OPTIONS)
    assert result.symmetries == [
        "the 3 components of mu, variance and w can be exchanged: 6 copies"
    ]
    assert_evidence(result, exact.exact_log_z(data, 3))


def test_two_signals_with_narrow_periods_are_found_in_both_orders():
    times = np.sort(np.random.default_rng(0).uniform(-300, 300, 400))
    truth, grid = np.array([0.21, 2.3]), np.linspace(-0.01, 0.01, 401)
    data = np.sin(times[:, None] * truth).sum(1)

    def logdensity_fn(x):
        return -((data - jnp.sin(times[:, None] * x[None]).sum(1)) ** 2).sum() / 2

    result = rj.sample(0, logdensity_fn, bounds=([0.05] * 2, [5.0] * 2), **OPTIONS)
    first, second = (np.sin(np.outer(grid + x, times)) for x in truth)
    heights = (data - first) @ second.T - ((data - first) ** 2).sum(1)[:, None] / 2
    assert_evidence(result, special.logsumexp(heights - (second**2).sum(1) / 2, b=2 * 5e-5**2))
    assert_mean(result.draws[..., 0] < 1, 0.5)


def test_labels_follow_their_components_and_an_aux_follows_or_is_dropped():
    data = np.array([-6.1, -5.8, 0.1, 0.2, -0.3, 6.2], np.float32)

    def log_likelihood(x):
        aux = {"same": x["mean"], "first": x["mean"][0] ** 3}
        return -((data - x["mean"][x["label"]]) ** 2).sum() / 0.5, aux

    prior = {"mean": stats.norm(np.zeros(3), 5), "label": stats.randint(np.zeros(6, int), 3)}
    one = rj.sample(0, log_likelihood, prior=prior, has_aux=True, **OPTIONS).folded()
    assert one.aux["first"] is None
    np.testing.assert_array_equal(one.aux["same"], one.draws["mean"])
    named = np.take_along_axis(np.asarray(one.draws["mean"]), np.asarray(one.draws["label"]), 2)
    assert abs(named - data).max() < 3 and np.std(one.draws["mean"], (0, 1)).max() < 0.6


def test_a_fit_that_leaves_out_a_copy_gives_way_to_one_of_a_single_copy(monkeypatch, tmp_path):
    """With one component, only one of the two copies can be held."""
    shares, measure = [], hosted.share_in_missed_copies
    monkeypatch.setattr(
        hosted, "share_in_missed_copies", lambda *x: shares.append(measure(*x)) or shares[-1]
    )

    def logdensity_fn(x):
        signed = jnp.logaddexp(-((x[0] - 30) ** 2) / 2, -((x[0] + 30) ** 2) / 2)
        return signed - jnp.sum((x[1:] - np.arange(1, 40)) ** 2) / 2

    options = {"num_components": 1, "checkpoint": tmp_path, **OPTIONS}
    result = rj.sample(0, logdensity_fn, np.zeros(40), **options)
    assert shares == [0.5, 0]
    assert_evidence(result, np.log(2) + 20 * np.log(2 * np.pi))
    np.testing.assert_allclose(result.modes().weights, [0.5, 0.5], 0.05)
    np.testing.assert_array_equal(rj.load(tmp_path).draws, result.draws)
