"""Whole numbers among the parameters, against exact sums."""

import jax
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean
from quick_compilation import quick_compilation  # noqa: F401
from scipy import special, stats

import raptor_jax as rj
from benchmarks.structure.discrete import spike_and_slab
from raptor_jax.target.priors import read_prior_domain

pytestmark = pytest.mark.slow

OPTIONS = {"num_draws": 128, "progress": False}
VALUES = np.arange(-2, 4)
PLAIN = {
    "position": {"k": 0, "x": 0.0},
    "bounds": ({"k": -2}, {"k": 3}),
    "integer": {"k": True},
    **OPTIONS,
}


def logdensity_fn(x, tilt=0.4):
    assert np.dtype(x["k"].dtype).kind == "i"
    return tilt * x["k"] - (x["x"] - x["k"]) ** 2 / 2 - np.log(2 * np.pi) / 2


def assert_evidence(result, exact):
    value, error = result.log_evidence()
    assert result.warnings == [] and abs(value - exact) < LIMIT * error < 0.15


def assert_shares(draws, values, heights):
    assert draws.dtype == np.int32
    assert_mean(np.asarray(draws)[..., None] == values, special.softmax(heights))


def test_both_bounds_are_values_and_the_evidence_sums_over_them(tmp_path):
    result = rj.sample(0, logdensity_fn, **PLAIN)
    assert_evidence(result, special.logsumexp(0.4 * VALUES))
    assert_shares(result.draws["k"], VALUES, 0.4 * VALUES)
    np.testing.assert_allclose(result.logdensity, logdensity_fn(result.draws), atol=1e-4)
    result.save(tmp_path / "kept")
    assert rj.load(tmp_path / "kept").draws["k"].dtype == np.int32


def test_a_black_box_with_a_budget_gets_integers():
    result = rj.sample(0, rj.black_box(logdensity_fn), **PLAIN, max_evaluations=6000)
    assert_evidence(result, special.logsumexp(0.4 * VALUES))
    row = result.summary()["name"].index("k")
    mean, error = (result.summary()[name][row] for name in ("mean", "mcse_mean"))
    assert abs(mean - special.softmax(0.4 * VALUES) @ VALUES) < LIMIT * error < 0.2


def test_a_batch_of_fits_has_integers():
    def fit(tilt):
        return rj.sample(0, logdensity_fn, args=(tilt,), **PLAIN, num_components=2)

    tilts = np.array([-0.5, 0.4], np.float32)
    batch = jax.vmap(fit)(tilts)
    for index, tilt in enumerate(tilts):
        result = jax.tree.map(lambda x, index=index: x[index], batch)
        assert_evidence(result, special.logsumexp(tilt * VALUES))
        assert_shares(result.draws["k"], VALUES, tilt * VALUES)


def test_an_unbounded_count_beside_many_chances():
    rng, sizes = np.random.default_rng(0), np.arange(600)
    data = rng.binomial(40, rng.beta(4, 6, 40), (5, 40))
    prior = {"size": stats.nbinom(2, 0.04), "chance": stats.beta(np.full(40, 4), 6)}

    def log_likelihood(x):
        return jax.scipy.stats.binom.logpmf(data, x["size"], x["chance"][None]).sum()

    with jax.enable_x64(True):
        result = rj.sample(0, log_likelihood, prior=prior, **OPTIONS)
    sizes, hits = sizes[data.max() :], data.sum(0)
    heights = np.log(special.comb(sizes[:, None], data.ravel())).sum(1) + prior["size"].logpmf(
        sizes
    )
    heights += (special.betaln(4 + hits, 6 + 5 * sizes[:, None] - hits) - special.betaln(4, 6)).sum(
        1
    )
    assert_evidence(result, special.logsumexp(heights))
    assert_mean(result.draws["size"], special.softmax(heights) @ sizes)


POINTS = np.random.default_rng(0).normal(np.arange(20) % 2 * 2.0, 1).astype(np.float32)
LABELLED = {"shift": stats.norm(2, 0.5), "on": stats.bernoulli(np.full(20, 0.4))}


def by_terms(x):
    return jax.scipy.stats.norm.logpdf(POINTS, x["shift"] * x["on"]).sum()


def by_product(x):
    misses = POINTS - x["shift"] * x["on"]
    return -misses @ misses / 2 - 10 * np.log(2 * np.pi)


@pytest.mark.parametrize(("function", "has_owners"), [(by_terms, True), (by_product, False)])
def test_independent_labels_are_summed_out_and_drawn_again(function, has_owners, tmp_path):
    rj.sample(0, function, prior=LABELLED, **OPTIONS | {"num_draws": 16}, checkpoint=tmp_path)
    result = rj.sample(0, function, prior=LABELLED, **OPTIONS, checkpoint=tmp_path)
    treatment, grid = result._fit.treatment, np.linspace(-1, 5, 601)
    assert len(treatment.base) == 20 and bool(treatment.owners) == has_owners
    on, off = 0.4 * stats.norm.pdf(POINTS, grid[:, None]), 0.6 * stats.norm.pdf(POINTS)
    heights = np.log(on + off).sum(1) + LABELLED["shift"].logpdf(grid)
    assert_evidence(result, special.logsumexp(heights, b=0.01))
    assert_mean(result.draws["shift"], special.softmax(heights) @ grid)
    assert_mean(np.sum(result.draws["on"], 2), special.softmax(heights) @ (on / (on + off)).sum(1))
    np.testing.assert_array_equal(rj.load(tmp_path).draws["on"], result.draws["on"])


def test_indicators_that_interact_are_not_summed_out():
    problem = spike_and_slab(num_groups=1, width=5)
    result = problem.sample(0, **OPTIONS)
    assert result._fit.treatment.shares
    assert_evidence(result, problem.answer().log_z)
    worst = np.nanmax(result.summary()["mcse_mean"][5:])
    assert problem.answer().distance(result) < LIMIT * worst < 0.05


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({**PLAIN, "bounds": ({"k": 0}, None)}, "both bounds"),
        ({"prior": {"k": stats.norm(), "x": stats.norm()}, "integer": {"k": True}}, "discrete one"),
    ],
)
def test_an_integer_without_bounds_or_a_discrete_prior_is_refused(given, cause):
    with pytest.raises(ValueError, match=cause):
        rj.sample(0, logdensity_fn, **given)


def test_the_evidence_has_its_gradient():
    def log_z(tilt):
        return rj.sample(0, logdensity_fn, args=(tilt,), **PLAIN).log_evidence().value

    shares = special.softmax(0.4 * VALUES)
    error = (shares @ VALUES**2 - (shares @ VALUES) ** 2) ** 0.5 / 4096**0.5  # of its fewest draws
    assert abs(jax.grad(log_z)(0.4) - shares @ VALUES) < LIMIT * error


def test_a_coupling_that_shows_only_at_the_draws_is_not_summed_out():
    def log_likelihood(x):
        first, second = x["on"]
        return -((x["level"] - 3) ** 2) / 2e-6 + 2 * (first == second) * (
            abs(x["level"] - 3) < 0.01
        )

    prior = {"level": stats.norm(), "on": stats.bernoulli([0.5, 0.5])}
    result = rj.sample(0, log_likelihood, prior=prior, **OPTIONS)
    exact = stats.norm.logpdf(3) + np.log((2e-6 * np.pi) ** 0.5 * (1 + np.e**2) / 2)
    assert_evidence(result, exact)
    assert_mean(np.diff(result.draws["on"]) == 0, special.expit(2))


def test_a_checkpoint_refuses_other_bounds_on_a_summed_integer(tmp_path):
    rj.sample(0, logdensity_fn, **PLAIN, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="different bounds"):
        rj.sample(
            0, logdensity_fn, **PLAIN | {"bounds": ({"k": -2}, {"k": 5})}, checkpoint=tmp_path
        )


@pytest.mark.parametrize("prior", [stats.randint(0, 20_000), stats.geom(1e-4)])
def test_a_wide_prior_keeps_the_ends_of_its_support(prior):
    read = read_prior_domain({"k": prior}, None, None, None, None).prior
    values = np.array([1.0, 2.0, 19_999.0])
    np.testing.assert_allclose(read.on_host({"k": values})[1], prior.logpmf(values), 1e-6)


@pytest.mark.parametrize(
    "prior", [stats.zipf(1.001), stats.betanbinom(5, 0.01, 1), stats.betabinom(10**5, 0.3, 0.3)]
)
def test_a_prior_whose_median_is_far_off_is_exact_at_small_counts(prior):
    read = read_prior_domain({"k": prior}, None, None, None, None).prior
    values = np.append(np.arange(1.0, 100), [1000, 99_990])
    np.testing.assert_allclose(read.on_host({"k": values})[1], prior.logpmf(values), atol=2e-4)


def test_long_and_short_tails_side_by_side_give_the_evidence():
    prior, counts = stats.zipf([1.05, 8]), np.arange(1, 200)[:, None]

    def log_likelihood(k):
        return -((k - np.array([[60.0, 2]])) ** 2) / np.array([[200, 2]])

    result = rj.sample(0, lambda k: log_likelihood(k[None]).sum(), prior=prior, **OPTIONS)
    heights = prior.logpmf(counts) + log_likelihood(counts)
    assert_evidence(result, special.logsumexp(heights, 0).sum())
    assert_mean(result.draws, (special.softmax(heights, 0) * counts).sum(0))


def test_mass_beyond_the_end_of_int32_warns():
    prior = stats.yulesimon(0.1)
    with pytest.warns(rj.SamplingWarning, match="draws of n are near the end of int32"):
        result = rj.sample(0, lambda _: 0.0, prior={"n": prior}, **OPTIONS)
    value, error = result.log_evidence()
    assert abs(value - prior.logcdf(2**31 - 1)) < LIMIT * error
