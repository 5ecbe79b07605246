"""`interop.pymc.sample_model`, against closed forms."""

import importlib

import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean
from pymc_setting import as_pytensor_needs  # noqa: F401
from quick_compilation import quick_compilation  # noqa: F401
from schools import assert_schools
from scipy import stats

from benchmarks.problems.scales import EFFECTS, ERRORS
from raptor_jax import SamplingWarning

pytestmark = pytest.mark.slow

pm = pytest.importorskip("pymc")
sample_model = importlib.import_module("raptor_jax.interop.pymc").sample_model

CITIES, DATA = ["Oslo", "Lima"], np.array([[1.0, -2.0], [2.0, -1.0], [3.0, -1.5]])
OPTIONS = {"progress": False, "num_draws": 200}


def test_names_dimensions_deterministics_and_evidence_reach_arviz():
    with pm.Model(coords={"city": CITIES, "day": [5, 6, 7]}):
        level = pm.Normal("level", 0, 2, dims="city")
        rate = pm.Gamma("rate", 2, 1)
        pm.Deterministic("twice", 2 * level, dims="city")
        pm.Normal("y", level, 1, observed=DATA, dims=("day", "city"))
        pm.Poisson("count", rate, observed=4)
        result = sample_model(0, **OPTIONS)

    assert result.warnings == [] and set(result.draws) == {"level", "rate"}
    assert_mean(result.draws["level"], DATA.sum(0) / 3.25)
    assert_mean(result.draws["rate"], 3.0)
    exact = stats.multivariate_normal(cov=np.eye(3) + 4).logpdf(DATA.T).sum()
    value, error = result.log_evidence()
    assert abs(value - exact - stats.nbinom.logpmf(4, 2, 0.5)) < LIMIT * error

    data = result.to_arviz()
    level, rate = (np.asarray(result.draws[name])[0, 0] for name in ("level", "rate"))
    assert set(data.posterior.data_vars) == {"level", "rate", "twice"}
    assert data.posterior["twice"].sel(city="Lima")[0, 0] == 2 * level[1]
    np.testing.assert_array_equal(data.observed_data["y"].sel(day=6), DATA[1])
    terms = data.log_likelihood["y"]
    assert terms.dims == ("chain", "draw", "day", "city")
    np.testing.assert_allclose(terms[0, 0], stats.norm.logpdf(DATA, level))
    joint = terms[0, 0].sum() + stats.poisson.logpmf(4, rate) + stats.gamma.logpdf(rate, 2)
    assert result.logdensity[0, 0] == pytest.approx(joint + stats.norm.logpdf(level, 0, 2).sum())


def test_a_start_leads_to_a_narrow_mode_under_a_budget_and_a_flat_prior():
    with pm.Model() as model:
        x = pm.HalfFlat("x")
        terms = pm.logp(pm.Normal.dist([5, 700], [1, 1e-2]), x) + np.log([0.3, 0.7])
        pm.VonMises("angle", 3, 4)
        pm.Potential("modes", pm.math.logsumexp(terms))
    result = sample_model(0, model, starts={"x": [700.01]}, max_evaluations=8000, **OPTIONS)
    modes = result.modes()
    assert result.num_evaluations <= 8000 and result.warnings == []
    assert np.all(abs(modes.weights - [0.7, 0.3]) < LIMIT * modes.errors)
    np.testing.assert_allclose(modes.means["x"], [700, 5], atol=0.1)


def test_refusals_name_the_cause():
    with pm.Model() as model:
        pm.Normal("x")
    with pytest.raises(ValueError, match="has x_log__"):
        sample_model(0, model, starts={"x_log__": [1.0]})
    with pytest.raises(TypeError, match="Leave tune out"):
        sample_model(0, model, tune=1000)
    with pytest.raises(TypeError, match="Pass the key first"):
        sample_model(model, 0)
    with model:
        pm.Multinomial("counts", 5, [0.5, 0.5])
    with pytest.raises(ValueError, match="'counts' have a fixed sum"):
        sample_model(0, model)


def test_the_example_weighs_both_signs_alike():
    result = importlib.import_module("examples.pymc_factor").main(is_quick=True)
    modes = result.modes()
    assert len(modes.weights) == 2 and np.all(abs(modes.weights - 0.5) < LIMIT * modes.errors)


def test_centred_schools_reach_down_the_neck():
    with pm.Model():
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        pm.Normal("y", theta, ERRORS, observed=EFFECTS)
        result = sample_model(0, progress=False)
    assert_schools(result, result.draws["tau"])


def test_a_warning_names_the_variable_and_not_another_that_begins_alike():
    with pm.Model():
        pm.HalfFlat("sigma")
        pm.Normal("sigma_l")
        with pytest.warns(SamplingWarning):
            result = sample_model(0, max_evaluations=2000, **OPTIONS)
    assert any("does not fall off along sigma, so" in sentence for sentence in result.warnings)
