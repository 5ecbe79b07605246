"""Bayes factors against closed forms."""

import importlib

import jax
import numpy as np
import pytest
from monte_carlo import LIMIT
from quick_compilation import quick_compilation  # noqa: F401
from scipy import special, stats

import raptor_jax as rj

OPTIONS = {"max_evaluations": 3000, "num_draws": 8, "progress": False}


def fit(centre, **options):
    likelihood = lambda x: jax.scipy.stats.norm.logpdf(2.0, x)  # noqa: E731
    return rj.sample(0, likelihood, prior=stats.norm(centre), **OPTIONS | options)


def test_factors_and_probabilities_are_right_and_warnings_come_along():
    with pytest.warns(rj.SamplingWarning):
        hasty = fit(-1.0, max_evaluations=200)
    table = rj.compare({"<zero>": fit(0.0), "hasty": hasty, "two": fit(2.0)})
    assert list(table) == ["name", "log_evidence", "error", "log_bayes_factor", "probability"]
    assert table["name"] == ["two", "<zero>", "hasty"]
    exact, errors = -np.array([0, 4, 9]) / 4, np.hypot(table["error"], table["error"][0])
    assert np.all(abs(table["log_bayes_factor"] - exact) < LIMIT * errors)
    np.testing.assert_allclose(
        table["probability"], special.softmax(exact), atol=LIMIT * errors.max()
    )
    assert table.warnings == [f"hasty: {sentence}" for sentence in hasty.warnings]
    assert f"± {errors[1]:.3f}" in repr(table) and table.warnings[0] in repr(table)
    assert "&lt;zero&gt;" in table._repr_html_()


def test_an_improper_prior_has_no_evidence_even_in_a_file(tmp_path):
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def model():
        level = numpyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("y", dist.Normal(level), obs=2.0)

    sample_model = importlib.import_module("raptor_jax.interop.numpyro").sample_model
    sample_model(0, model, **OPTIONS).save(tmp_path / "flat")
    with pytest.warns(rj.SamplingWarning, match="flat: .* the prior of level is improper"):
        table = rj.compare({"flat": rj.load(tmp_path / "flat"), "zero": fit(0.0)})
    assert table["name"] == ["zero", "flat"]
    np.testing.assert_array_equal(table["probability"], [1, np.nan])


@pytest.mark.parametrize("results", [{}, [1], {"a": 1.0}])
def test_anything_but_results_by_name_is_refused(results):
    with pytest.raises(TypeError, match="results must"):
        rj.compare(results)
