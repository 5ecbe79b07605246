"""NumPyro models as their users write them, against closed forms."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean
from quick_compilation import quick_compilation  # noqa: F401
from scipy import special, stats

pytestmark = pytest.mark.slow

numpyro = pytest.importorskip("numpyro")
dist, adapter = numpyro.distributions, importlib.import_module("raptor_jax.interop.numpyro")
scan = importlib.import_module("numpyro.contrib.control_flow").scan
CircularReparam = importlib.import_module("numpyro.infer.reparam").CircularReparam


def fit(model, *args, **options):
    return adapter.sample_model(0, model, *args, **{"progress": False, "num_draws": 64} | options)


def assert_evidence(result, exact):
    value, error = result.log_evidence()
    assert result.warnings == [] and abs(value - exact) < LIMIT * error < 0.1


def test_an_invalid_parameter_has_no_density_unless_it_is_masked_out():
    def model():
        chance = numpyro.sample("p", dist.Normal(0.8, 0.2))
        chances = jnp.append(jnp.full(10, chance), chance + 5)
        numpyro.sample("y", dist.Bernoulli(chances).mask(np.arange(11) < 10), obs=np.ones(11))

    result, grid = fit(model), (np.arange(10_000) + 0.5) / 10_000
    heights = stats.norm.logpdf(grid, 0.8, 0.2) + 10 * np.log(grid)
    assert_evidence(result, special.logsumexp(heights, b=1e-4))
    assert_mean(result.draws["p"], special.softmax(heights) @ grid)


def angle():
    numpyro.sample("angle", dist.VonMises(np.pi, 4.0))


@pytest.mark.parametrize("is_reparametrised", [False, True])
def test_an_angle_across_its_seam_is_one_mode(is_reparametrised):
    config = {"angle": CircularReparam()} if is_reparametrised else {}
    result = fit(numpyro.handlers.reparam(angle, config=config))
    assert_evidence(result, 0)
    assert len(result.modes().weights) == 1 and "not normalised" not in repr(result)
    assert_mean(np.cos((result.draws | result.aux)["angle"]), -special.i1(4) / special.i0(4))


def test_the_kernel_takes_an_angle_as_periodic_too():
    options = {"num_warmup": 0, "num_samples": 64, "num_chains": 64, "progress_bar": False}
    mcmc = numpyro.infer.MCMC(adapter.RAPTOR(angle), chain_method="vectorized", **options)
    mcmc.run(jax.random.key(0), extra_fields=("mode", "potential_energy"))
    assert_mean(np.cos(mcmc.get_samples(True)["angle"]), -special.i1(4) / special.i0(4))
    assert not mcmc.get_extra_fields()["mode"].any()
    energy = numpyro.infer.util.potential_energy(
        angle, (), {}, {"angle": mcmc.last_state.z["angle"][0]}
    )
    assert float(mcmc.last_state.potential_energy[0]) == pytest.approx(float(energy), abs=1e-3)


def test_starts_may_name_a_site_inside_a_scan_and_predictions_follow_the_posterior():
    def walk(y=None):
        def step(last, reading):
            state = numpyro.sample("x", dist.Normal(last, 1))
            numpyro.sample("y", dist.Normal(state, 1), obs=reading)
            return state, None

        scan(step, 0.0, y, length=3)

    data, prior = np.array([1.0, 2, 3]), np.minimum.outer(*[np.arange(1.0, 4)] * 2)
    result = fit(walk, data, starts={"x": np.zeros((2, 3))})
    assert_evidence(result, stats.multivariate_normal(cov=prior + np.eye(3)).logpdf(data))
    predictive = numpyro.infer.Predictive(walk, result.draws, batch_ndims=2)
    assert_mean(
        predictive(jax.random.key(0))["y"], prior @ np.linalg.solve(prior + np.eye(3), data)
    )


def test_a_run_checks_its_density_against_numpyros(monkeypatch):
    def model():
        numpyro.sample("x", dist.Gumbel(0.0, 1.0))

    targets = importlib.import_module("raptor_jax.interop.numpyro.targets")
    evaluate = targets.evaluate
    monkeypatch.setattr(
        targets, "evaluate", lambda m, x, extra, **k: evaluate(m, x, extra + 1, **k)
    )
    with pytest.raises(RuntimeError, match="must be the library's own"):
        fit(model)


def test_a_model_that_cannot_be_described_keeps_its_draws(monkeypatch):
    monkeypatch.setattr("raptor_jax.interop.numpyro.targets.describe", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="the draws alone: ZeroDivisionError"):
        assert_evidence(fit(angle), 0)


@pytest.mark.parametrize(
    ("prior", "is_double"),
    [
        (lambda: dist.Beta(0.1, 0.1), False),
        (lambda: dist.Gamma(0.01, 0.01), False),
        (lambda: dist.Kumaraswamy(1, 0.05), True),
    ],
)
def test_mass_beyond_a_transforms_last_float_is_reported(prior, is_double):
    with jax.enable_x64(is_double), pytest.warns(UserWarning, match="closer to a bound.*theta"):
        fit(lambda: numpyro.sample("theta", prior()), num_draws=256)


def test_poles_that_lose_no_mass_are_quiet():
    assert_evidence(fit(lambda: numpyro.sample("theta", dist.Beta(0.5, 0.5)), num_draws=256), 0)


def test_a_correlation_near_zero_is_no_pile():
    data = np.random.default_rng(0).normal(size=(2000, 2))

    def model():
        root = numpyro.sample("root", dist.LKJCholesky(2))
        numpyro.sample("y", dist.MultivariateNormal(jnp.zeros(2), scale_tril=root), obs=data)

    grid, spacing = np.linspace(-0.2, 0.2, 401, retstep=True)
    heights = [stats.multivariate_normal(cov=[[1, x], [x, 1]]).logpdf(data).sum() for x in grid]
    with jax.numpy_rank_promotion("allow"):
        result = fit(model)
    assert np.mean(result.draws["root"][..., 1, 1] > 1 - 5e-7) > 0.002
    assert_evidence(result, special.logsumexp(heights, b=spacing / 2))
