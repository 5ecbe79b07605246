"""PyMC models as their users write them, against closed forms."""

import importlib

import jax
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean
from pymc_setting import as_pytensor_needs  # noqa: F401
from quick_compilation import quick_compilation  # noqa: F401
from scipy import special, stats

import raptor_jax as rj

pytestmark = pytest.mark.slow

pm = pytest.importorskip("pymc")
pytensor = importlib.import_module("pytensor")
adapter = importlib.import_module("raptor_jax.interop.pymc")


def fit(**options):
    return adapter.sample_model(0, **{"progress": False, "num_draws": 64} | options)


def assert_right(result, name, grid, heights, step):
    """Of a model with one free variable, given its log joint density on a grid."""
    value, error = result.log_evidence()
    assert result.warnings == []
    assert abs(value - special.logsumexp(heights, b=step)) < LIMIT * error < 0.1
    summary = result.summary()
    assert summary["name"] == [name]
    assert (
        abs(summary["mean"][0] - special.softmax(heights) @ grid) < LIMIT * summary["mcse_mean"][0]
    )


@pytest.mark.parametrize("is_faithful", [True, False])
def test_an_invalid_parameter_has_no_density_even_if_the_translation_drops_it(
    is_faithful, monkeypatch
):
    if not is_faithful:
        translated = adapter.graphs.translated

        def shifted(inputs, outputs, has_checks):
            return translated(inputs, [x + 1 for x in outputs], False)

        monkeypatch.setattr(adapter.graphs, "translated", shifted)
    with pm.Model():
        pm.Bernoulli("y", pm.LogNormal("p", -0.5, 0.5), observed=np.ones(10))
        result = fit(**{} if is_faithful else {"max_evaluations": 4000})
    grid = (np.arange(10_000) + 0.5) / 10_000
    heights = stats.lognorm.logpdf(grid, 0.5, scale=np.exp(-0.5)) + 10 * np.log(grid)
    assert_right(result, "p", grid, heights, 1e-4)


def test_pymcs_own_workflow_runs_on_the_result_and_on_its_file(tmp_path):
    arviz, pandas = pytest.importorskip("arviz"), pytest.importorskip("pandas")
    rows = pandas.MultiIndex.from_product([["a"], [1, 2]], names=["letter", "number"])
    with pm.Model(coords={"site": rows}) as model:
        level = pm.Normal("level", pm.Data("centre", 0.0), 10, initval=1.0)
        pm.Deterministic("twice", 2 * level * np.ones((1, 2)), dims=(None, "site"))
        pm.Normal("y", level, 1, observed=np.full((3, 2), 20.0))
        result = fit()
        result.save(tmp_path / "saved")
        for own in result, rj.load(tmp_path / "saved"):
            predicted = pm.sample_posterior_predictive(
                own.to_arviz(), progressbar=False, random_seed=0
            )
            assert abs(predicted.posterior_predictive["y"].mean() - 120 / 6.01) < 0.05
    assert model.rvs_to_initial_values[level] == 1.0
    with pm.Model():  # PyMC cannot compute its own with an initial value, or a nameless dimension
        pm.Normal("y", pm.Normal("level"), 1, observed=np.full((3, 2), 20.0))
        theirs = pm.compute_log_likelihood(result.to_arviz(log_likelihood=False), progressbar=False)
    np.testing.assert_allclose(result.to_arviz().log_likelihood["y"], theirs.log_likelihood["y"])
    assert len(arviz.summary(result.to_arviz())) == 3 and arviz.loo(result.to_arviz()) is not None
    summary = result.summary(aux=True)
    assert (
        summary["name"] == ["level", "twice[0, 0]", "twice[0, 1]"]
        and summary["mean"][1] == 2 * summary["mean"][0]
    )


def test_ordered_and_narrow_priors_need_no_initial_value_and_lost_constants_are_named():
    with pm.Model():
        pm.Normal("cuts", 0, 1, shape=3, transform=pm.distributions.transforms.ordered)
        pm.Beta("share", 100, 100)
        pm.Dirichlet("parts", np.ones(2))
        result = fit()
    value, error = result.log_evidence()
    assert abs(value + np.log(6)) < LIMIT * error and result.warnings == []
    assert "The prior of cuts is not normalised" in repr(result)


def test_a_truncated_normal_with_a_free_mean():
    data, (grid, step) = np.array([0.2, 0.7, 1.5]), np.linspace(-12, 12, 4001, retstep=True)
    with pm.Model():
        pm.TruncatedNormal("y", pm.Normal("mean", 0, 2), 1, lower=0, observed=data)
        result = fit()
    terms = stats.truncnorm.logpdf(data[:, None], -grid, np.inf, grid).sum(0)
    assert_right(result, "mean", grid, terms + stats.norm.logpdf(grid, 0, 2), step)
    assert "gradient was not used" not in repr(result)


def test_a_graph_that_jax_cannot_take_runs_on_the_host():
    class Square(pytensor.graph.Op):
        itypes = otypes = (pytensor.tensor.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(inputs[0] ** 2)

    with pm.Model():
        pm.Normal("y", Square()(pm.Normal("signal", 0.5, 2)), 0.5, observed=4.0)
        result = fit(max_evaluations=6000, num_draws=8)
    grid, step = np.linspace(-4, 4, 4001, retstep=True)
    terms = stats.norm.logpdf(4, grid**2, 0.5)
    assert_right(result, "signal", grid, terms + stats.norm.logpdf(grid, 0.5, 2), step)
    expected = stats.norm.logpdf(4, np.asarray(result.draws["signal"]) ** 2, 0.5)
    np.testing.assert_allclose(result.to_arviz().log_likelihood["y"], expected)


def test_an_infinity_that_rounding_makes_far_from_the_mass_is_dropped():
    data = np.array([1, 2, 2, 3, 5, 9, 1, 4])
    with pm.Model():
        counts = pm.NegativeBinomial.dist(mu=3.0, alpha=pm.Exponential("alpha", 1))
        pm.Truncated("y", counts, lower=1, observed=data)
        result = fit()
    grid = (np.arange(30_000) + 0.5) / 1000
    counts = stats.nbinom(grid, grid / (grid + 3))
    terms = (counts.logpmf(data[:, None]) - counts.logsf(0)).sum(0)
    assert_right(result, "alpha", grid, terms - grid, 1e-3)


def test_errors_and_warnings_name_the_users_variables():
    with pm.Model(), pytest.raises(ValueError, match="that of 'y' is not"):
        pm.Exponential("y", pm.HalfNormal("rate"), observed=-1.0)
        fit(effort=0.01)
    with pm.Model(), pytest.raises(ValueError, match=r"'rate' has -1\.0"):
        pm.HalfNormal("rate")
        fit(starts={"rate": [-1.0]})
    with pm.Model(), pytest.warns(rj.SamplingWarning, match=r" rate \("):
        pm.HalfNormal("rate")
        fit(num_chains=4, num_draws=8)
    assert jax.config.jax_enable_x64


def test_a_transform_that_changes_nothing_keeps_the_names():
    with pm.Model() as model:
        pm.Normal("y", pm.TruncatedNormal("theta", 1, 2), 1, observed=0.5)
        result = fit()
    grid = np.linspace(-10, 10, 2001)
    heights = stats.norm.logpdf(grid, 1, 2) + stats.norm.logpdf(0.5, grid)
    assert_right(result, "theta", grid, heights, 0.01)
    assert [x.name for x in model.value_vars] == list(model.initial_point())


def test_discrete_variables_are_summed_over():
    counts, times = np.array([4, 5, 3, 4, 1, 0, 2, 1]), np.arange(8)
    with pm.Model():
        point, extra = pm.DiscreteUniform("point", 1, 7), pm.Poisson("extra", 2)
        pm.Poisson("y", pm.math.switch(times < point, 1 + extra, 1), observed=counts)
        result = fit()
    points, extras = np.arange(1, 8)[:, None], np.arange(40)
    rates = np.where(times < points[..., None], 1 + extras[:, None], 1)
    heights = stats.poisson.logpmf(counts, rates).sum(2) + stats.poisson.logpmf(extras, 2)
    value, error = result.log_evidence()
    assert result.warnings == [] and result.draws["point"].dtype.kind == "i"
    assert abs(value - special.logsumexp(heights, b=1 / 7)) < LIMIT * error < 0.1
    assert_mean(result.draws["point"], (special.softmax(heights) * points).sum())
    assert_mean(result.draws["extra"], (special.softmax(heights) * extras).sum())
