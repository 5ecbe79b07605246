"""A `Result` as text, as HTML and as ArviZ data, and the messages for absent extras."""

import importlib
import sys
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from quick_compilation import quick_compilation  # noqa: F401
from shown_result import NAMES, shown_result

import raptor_jax as rj


def test_arviz_gets_names_axes_and_statistics():
    arviz, result = pytest.importorskip("arviz"), jax.device_get(shown_result())
    data = result.to_arviz()
    assert set(data.posterior.data_vars) == {"<b>", "angle", "x", "sum", "aux_x"}
    assert data.posterior["x"].dims == ("chain", "draw", "x_dim_0")
    np.testing.assert_array_equal(data.posterior["x"], result.draws["x"])
    np.testing.assert_array_equal(data.posterior["aux_x"], 2 * result.draws["x"])
    expected = {"lp": result.logdensity, "acceptance_rate": result.is_accepted, "mode": result.mode}
    for name, values in expected.items():
        assert data.sample_stats[name].dims == ("chain", "draw")
        np.testing.assert_array_equal(data.sample_stats[name], values)
    np.testing.assert_array_equal(data.sample_stats["mode"], result.draws["x"][..., 0] > 0)
    np.testing.assert_allclose(arviz.ess(data)["x"], result.summary()["ess_bulk"][2:], rtol=0.01)


def test_arviz_is_silent_about_more_chains_than_draws(recwarn):
    pytest.importorskip("arviz")
    result = shown_result()
    recwarn.clear()
    result.to_arviz()
    assert not [warning for warning in recwarn if "chain" in str(warning.message)]


def test_the_text_has_a_row_for_each_mode_and_coordinate():
    result = shown_result()
    parts = (part.splitlines() for part in repr(result).split("\n\n"))
    heading, modes, search, coordinates, note = parts
    assert search[0].startswith("Search: ")
    assert note[0].startswith("Periodic: angle.")
    assert "128 chains x 48 draws" in heading[0]
    assert f"{result.log_evidence().value:.3f}" in heading[0]
    weights = [float(row.split()[1]) for row in modes[1:]]
    np.testing.assert_allclose(weights, result.modes().weights, atol=1e-4)
    assert [row.split()[0] for row in coordinates[1:]] == NAMES
    assert len(set(map(len, coordinates))) == 1


@pytest.mark.parametrize("shown", [lambda result: result, rj.Result.summary])
def test_html_escapes_names(shown):
    page = ElementTree.fromstring(f"<div>{shown(shown_result())._repr_html_()}</div>")
    assert page.find(".//b") is None
    assert [row[0].text for row in page.findall(".//tbody")[-1]] == NAMES


def test_the_summary_describes_each_coordinate():
    result = shown_result()
    summary, draws = result.summary(), np.asarray(result.draws["x"], float)[..., 1]
    assert summary["name"] == NAMES
    found = [summary[column][3] for column in ("mean", "sd", "q5", "median", "q95")]
    expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.5, 0.95])]
    np.testing.assert_allclose(found, expected)
    assert np.all(summary["r_hat"] < 1.05)


@pytest.mark.parametrize(
    ("package", "extra", "call"),
    [
        ("arviz", "arviz", lambda: shown_result().to_arviz()),
        ("matplotlib.pyplot", "plot", lambda: rj.plot.mode_weights([1.0])),
        ("numpyro", "numpyro", lambda: importlib.import_module("raptor_jax.interop.numpyro")),
    ],
)
def test_an_absent_extra_gives_the_install_command(monkeypatch, package, extra, call):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, "raptor_jax.interop.numpyro", raising=False)
    with pytest.raises(ImportError, match=rf"pip install 'raptor_jax\[{extra}\]'"):
        call()
