"""A `Result` as text, as HTML and as ArviZ data, and the messages for absent extras."""

import dataclasses
import importlib
import sys
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from monte_carlo import LIMIT
from quick_compilation import quick_compilation  # noqa: F401
from scipy import stats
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
    heading, modes, search, _, within, _, coordinates, note = parts
    assert search[0].startswith("Search: ")
    assert note[0].startswith("Periodic: angle.")
    assert "128 chains x 48 draws" in heading[0]
    assert f"{result.log_evidence().value:.3f}" in heading[0]
    weights = [float(row.split()[1]) for row in modes[1:]]
    np.testing.assert_allclose(weights, result.modes().weights, atol=1e-4)
    assert [row.split()[0] for row in coordinates[1:]] == NAMES
    assert len(set(map(len, coordinates))) == 1
    # A tenth of the lighter mode's 1,800 draws would leave an error of under 0.1.
    assert within[0].split() == ["name", "mean", "0", "sd", "0", "mean", "1", "sd", "1"]
    np.testing.assert_allclose([*map(float, within[3].split()[1:])], [-6, 1, 6, 1], atol=0.2)


def test_a_modes_draws_and_summary_are_its_own():
    result = shown_result()
    draws, summary = result.mode_draws(1), result.summary(mode=1)
    np.testing.assert_array_equal(draws["x"], result.draws["x"][result.draws["x"][..., 0] > 0])
    assert np.all(abs(summary["mean"][2:] - [6, 3]) < LIMIT * summary["mcse_mean"][2:])
    assert np.all(summary["r_hat"] < 1.05) and np.all(summary["ess_bulk"] < 1.5 * len(draws["x"]))
    for mode, error in (2, IndexError), (0.0, TypeError), (True, TypeError):
        with pytest.raises(error, match="a whole number below 2"):
            result.mode_draws(mode)


def test_an_angle_is_summarised_round_its_circle():
    result, deviation = shown_result(), stats.vonmises(8).std()
    summary, printed = result.summary(), repr(result).split("\n\n")[-2].splitlines()[2].split()
    for mean, sd in (summary["mean"][1], summary["sd"][1]), map(float, printed[1:3]):
        assert abs(abs(mean) - np.pi) < LIMIT * summary["mcse_mean"][1] < 0.05
        assert abs(sd - deviation) < LIMIT * summary["mcse_mean"][1]


def test_a_netcdf_file_keeps_the_evidence_the_warnings_and_the_modes(tmp_path):
    arviz, result = pytest.importorskip("arviz"), shown_result()
    pytest.importorskip("h5netcdf")
    figures = result._details.figures
    doubted = figures._replace(notes=figures.notes._replace(is_exhausted=np.True_))
    for own in (
        result,
        dataclasses.replace(result, _details=result._details._replace(figures=doubted)),
    ):
        own.to_arviz().to_netcdf(path := str(tmp_path / f"{len(own.warnings)}.nc"))
        data = arviz.from_netcdf(path)
        np.testing.assert_array_equal(data.sample_stats["mode"], own.mode)
        for attributes in data.attrs, data.posterior.attrs:
            assert attributes["log_evidence"] == own.log_evidence().value
            assert attributes["log_evidence_error"] == own.log_evidence().error
            assert attributes["warnings"].splitlines() == own.warnings
    assert own.warnings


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
