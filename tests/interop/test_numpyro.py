"""Both front ends for NumPyro, on one model whose posterior and evidence are known."""

import warnings

import jax
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean, assert_moments
from quick_compilation import quick_compilation  # noqa: F401
from schools import assert_schools
from scipy import special, stats

import raptor_jax as rj
from benchmarks.problems.scales import EFFECTS, ERRORS

numpyro = pytest.importorskip("numpyro")

from numpyro import distributions as dist  # noqa: E402
from numpyro.infer import MCMC, Predictive  # noqa: E402

from raptor_jax.interop.numpyro import RAPTOR, kernel, sample_model  # noqa: E402
from raptor_jax.interop.numpyro.model import Model  # noqa: E402
from raptor_jax.interop.numpyro.prior import survey_prior  # noqa: E402
from raptor_jax.interop.numpyro.targets import target_for  # noqa: E402

COUNTS, EVENTS, READING = np.array([12, 5, 3]), np.array([4, 19]), 1.0
CENTRES, PRIOR_WEIGHTS = np.array([-4.0, 4.0]), np.array([0.5, 0.5])


def model(counts, events, *, reading):
    shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
    numpyro.sample("counts", dist.Multinomial(20, shares), obs=counts)
    with numpyro.plate("groups", 2):
        rates = numpyro.sample("rates", dist.Exponential(0.2))
        numpyro.sample("events", dist.Poisson(rates), obs=events)
    prior = dist.MixtureSameFamily(dist.Categorical(PRIOR_WEIGHTS), dist.Normal(CENTRES, 0.5))
    level = numpyro.sample("level", prior)
    numpyro.sample("reading", dist.Normal(level, 3.0), obs=reading)
    numpyro.deterministic("total", rates.sum())


SHARES, RATES = stats.dirichlet(1 + COUNTS), stats.gamma(1 + EVENTS, scale=1 / 1.2)
MASSES = PRIOR_WEIGHTS * stats.norm(CENTRES, np.hypot(0.5, 3)).pdf(READING)
WEIGHTS = MASSES / MASSES.sum()
LEVELS = (CENTRES / 0.25 + READING / 9) / (1 / 0.25 + 1 / 9)
LOG_EVIDENCE = (
    -np.log(special.comb(22, 2)) + stats.geom(1 / 6).logpmf(1 + EVENTS).sum() + np.log(MASSES.sum())
)


def assert_posterior(sites):
    assert_moments(sites["shares"], SHARES.mean(), np.sqrt(SHARES.var()))
    assert_moments(sites["rates"], RATES.mean(), RATES.std())
    assert_mean(sites["level"] > 0, WEIGHTS[1])
    np.testing.assert_allclose(sites["total"], np.sum(np.asarray(sites["rates"]), -1), rtol=1e-5)


@pytest.fixture(scope="module", autouse=True)
def numpyro_promotes_ranks():
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(scope="module")
def result():
    options = {"model_kwargs": {"reading": READING}, "num_draws": 200, "progress": False}
    return sample_model(0, model, COUNTS, EVENTS, **options)


def test_sample_model_gives_constrained_draws_modes_and_the_evidence(result):
    assert_posterior(result.draws | result.aux)
    assert result.warnings == []
    value, error = result.log_evidence()
    assert abs(value - LOG_EVIDENCE) < LIMIT * error < 0.05
    modes = result.modes()
    assert np.all(abs(modes.weights - WEIGHTS[::-1]) < LIMIT * modes.errors)
    for mode, level in enumerate(LEVELS[::-1]):
        is_own = np.asarray(result.mode) == mode
        own = {name: np.asarray(draws)[is_own] for name, draws in result.draws.items()}
        np.testing.assert_allclose(modes.means["shares"][mode], own["shares"].mean(0), rtol=1e-4)
        assert abs(modes.means["level"][mode] - level) < LIMIT * 0.5 / np.sqrt(is_own.sum() / 4)


def test_the_log_density_is_the_log_joint_without_jacobians(result):
    draw = {name: np.asarray(draws, float)[3, 5] for name, draws in result.draws.items()}
    posterior = (
        SHARES.logpdf(draw["shares"] / draw["shares"].sum())
        + RATES.logpdf(draw["rates"]).sum()
        + np.log(WEIGHTS @ stats.norm(LEVELS, (1 / 0.25 + 1 / 9) ** -0.5).pdf(draw["level"]))
    )
    assert np.asarray(result.logdensity)[3, 5] == pytest.approx(posterior + LOG_EVIDENCE, abs=1e-3)


def test_a_simplex_shows_with_its_constrained_shape(result):
    names = ["level", "rates[0]", "rates[1]", "shares[0]", "shares[1]", "shares[2]"]
    assert result.names == result.summary()["name"] == names
    row = next(line for line in repr(result).splitlines()[::-1] if line.startswith("shares[2]"))
    assert float(row.split()[1]) == pytest.approx(result.summary()["mean"][-1], rel=1e-3)
    pytest.importorskip("arviz")
    posterior = result.to_arviz().posterior
    assert (posterior["shares"].shape, posterior["total"].shape) == ((128, 200, 3), (128, 200))


def test_the_mixture_is_shown_on_the_models_own_scale(result):
    means = result.constrain(result.mixture.means)
    np.testing.assert_allclose(means[:, 1:3], np.exp(result.mixture.means[:, 1:3]), rtol=1e-5)
    np.testing.assert_allclose(means[:, 3:].sum(1), 1, rtol=1e-5)
    plt = pytest.importorskip("matplotlib.pyplot")
    assert rj.plot.scatter(result, ("level", "shares[2]")).lines
    with pytest.raises(ValueError, match=r"result\.mixture"):
        rj.plot.regions(result)
    plt.close("all")


def test_the_kernel_warms_up_once_warns_and_draws_from_the_posterior(monkeypatch, capsys):
    warm_ups, warm_up = [], kernel.tuned_kernel

    def doubtful(*args):
        *found, notes = warm_up(*args)
        warm_ups.append(found)
        return *found, notes._replace(left_out=0.25)

    monkeypatch.setattr(kernel, "tuned_kernel", doubtful)
    mcmc = MCMC(
        RAPTOR(model), num_warmup=2, num_samples=200, num_chains=32, chain_method="vectorized"
    )
    mcmc.progress_bar = True  # NumPyro switches it off under CI
    fields = ("mode", "accept_prob", "potential_energy")

    def draws(seed):
        mcmc.run(jax.random.key(seed), COUNTS, EVENTS, reading=READING, extra_fields=fields)
        return jax.device_get(mcmc.get_samples(group_by_chain=True))

    with pytest.warns(rj.SamplingWarning, match="25.0% of the mass") as issued:
        mcmc.warmup(jax.random.key(0), COUNTS, EVENTS, reading=READING, extra_fields=fields)
    assert sum(warning.category is rj.SamplingWarning for warning in issued) == 1
    other, sites = draws(1), draws(2)
    assert "acc. prob" in capsys.readouterr().err
    assert len(warm_ups) == 1
    assert sites["shares"].shape == (32, 200, 3)
    assert not np.array_equal(sites["level"], other["level"])
    assert_posterior(sites)
    extra = mcmc.get_extra_fields(group_by_chain=True)
    np.testing.assert_array_equal(extra["mode"], sites["level"] < 0)

    predictive = Predictive(model, mcmc.get_samples(), return_sites=["reading"])
    readings = predictive(jax.random.key(3), COUNTS, EVENTS, reading=None)["reading"]
    assert_mean(np.reshape(readings, (32, 200)), WEIGHTS @ LEVELS)


def valley():
    parts = dist.Normal(np.array([0.0, 8.0]), np.array([1.0, 3.0]))
    numpyro.sample("x", dist.MixtureSameFamily(dist.Categorical(np.array([0.7, 0.3])), parts))


def test_the_kernel_and_sample_model_both_put_the_border_in_the_valley():
    grid = np.linspace(0, 8, 8001)
    border = grid[np.argmin(0.7 * stats.norm.pdf(grid) + 0.3 * stats.norm.pdf(grid, 8, 3))]
    options = {"num_chains": 128, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(RAPTOR(valley), num_warmup=0, num_samples=200, **options)
    mcmc.run(jax.random.key(0), extra_fields=("mode",))
    result = sample_model(0, valley, num_draws=200, progress=False)
    runs = (mcmc.get_samples(), mcmc.get_extra_fields()["mode"]), (result.draws, result.mode)
    for draws, modes in runs:
        # Fewer than one standard error of a weight, were all 25,600 draws independent.
        assert np.mean(np.asarray(modes) != (draws["x"] > border)) < (0.7 * 0.3 / 25_600) ** 0.5


@pytest.mark.slow
def test_the_kernel_follows_a_centred_hierarchy_down_its_neck():
    def funnel():
        log_scale = numpyro.sample("log_scale", dist.Normal(0, 1.5))
        numpyro.sample("effects", dist.Normal(0, jax.numpy.exp(log_scale)).expand([9]))

    options = {"num_chains": 64, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(RAPTOR(funnel), num_warmup=0, num_samples=200, **options)
    mcmc.run(jax.random.key(0))
    log_scale, effects = map(mcmc.get_samples(group_by_chain=True).get, ("log_scale", "effects"))
    assert_mean(log_scale < -3, stats.norm.cdf(-2))
    assert_mean((effects / np.exp(log_scale)[..., None]) ** 2, 1)


@pytest.mark.parametrize(
    ("method", "count"), [("sequential", 2), ("parallel", 2), (jax.vmap, 2), ("vectorized", 1)]
)
def test_other_chain_methods_are_refused(method, count):
    with warnings.catch_warnings(action="ignore"):
        mcmc = MCMC(
            RAPTOR(model), num_warmup=0, num_samples=1, num_chains=count, chain_method=method
        )
    with pytest.raises(ValueError, match='chain_method="vectorized" and num_chains of 2'):
        mcmc.run(jax.random.key(0), COUNTS, EVENTS, reading=READING)


def grouped(groups):
    with numpyro.plate("groups", len(np.unique(groups))):
        numpyro.sample("scale", dist.LogNormal(50.0))
    numpyro.sample("flat", dist.ImproperUniform(dist.constraints.real, (), ()))


def test_starts_join_the_prior_draws_and_data_may_set_shapes():
    bound, key = Model(grouped, (np.array([0, 1, 1]),), {}), np.zeros(2, np.uint32)
    position, starts, *_ = prior = survey_prior(bound, key, {"scale": [[1.0, np.e]]})
    np.testing.assert_allclose(starts["scale"][0], [0, 1], atol=1e-6)
    assert_moments(starts["scale"][1:, None], 50, 1)
    assert position["flat"] == 0
    assert np.all(abs(position["scale"] - 50) < 2)
    assert target_for(bound, prior, []).density.template.outputs[1][0]["scale"].shape == (2,)


def subsampled():
    with numpyro.plate("data", 10, subsample_size=2):
        numpyro.sample("x", dist.Normal())


def impossible():
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal())), obs=np.nan)


def normal():
    numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda: numpyro.sample("z", dist.Multinomial(3, np.ones(2) / 2)), {}, "'z'"),
        (lambda: numpyro.sample("z", dist.Delta(0.5)), {}, "numpyro.deterministic"),
        (lambda: numpyro.sample("y", dist.Normal(), obs=0.0), {}, "must have a latent site"),
        (lambda: numpyro.sample("z", dist.Uniform(2.0, 2.0)), {}, "lower bound of 'z'"),
        (numpyro.handlers.substitute(normal, {"x": 1.0}), {}, "has set 'x'.*condition"),
        (impossible, {"effort": 0.01, "progress": False}, "that of 'y' is not"),
        (subsampled, {}, "subsample_size"),
        (None, {}, "function itself"),
        (normal, {"reading": 1.0}, 'model_kwargs={"reading"'),
        (normal, {"starts": {"y": [1.0]}}, r"\['x'\], but got \['y'\]"),
        (normal, {"starts": {"x": [[1.0, 2.0]]}}, r"shape \(\), but"),
        (normal, {"starts": [1.0]}, "dict of site values"),
    ],
)
def test_what_cannot_be_sampled_is_refused(function, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample_model(0, function, **options)


def test_centred_schools_reach_down_the_neck():
    def schools():
        mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
        theta = numpyro.sample("theta", dist.Normal(mu, tau).expand([8]))
        numpyro.sample("y", dist.Normal(theta, ERRORS), obs=EFFECTS)

    result = sample_model(0, schools, progress=False)
    assert_schools(result, result.draws["tau"])
