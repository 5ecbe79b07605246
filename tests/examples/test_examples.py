"""Every example at its small size, against exact answers."""

import importlib
from pathlib import Path

import jax
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean
from quick_compilation import quick_compilation  # noqa: F401
from scipy import optimize, special, stats

pytestmark = pytest.mark.slow


def example(name, *needs):
    for module in needs:
        pytest.importorskip(module)
    return importlib.import_module(f"examples.{name}")


def assert_weights(result, exact):
    modes = result.modes()
    assert len(modes.weights) == len(exact)
    # The copies of a mode that was fitted once have exact weights.
    assert np.all(abs(modes.weights - exact) < LIMIT * modes.errors + 1e-12)
    assert result.warnings == []


def test_the_demo_finds_its_weights_and_evidence(capsys):
    demo = example("demo")
    result = demo.main(is_quick=True)
    assert_weights(result, demo.WEIGHTS)
    value, error = result.log_evidence()
    assert abs(value) < LIMIT * error
    assert "0.0500\nThe exact" in capsys.readouterr().out


def test_sunspot_periods_match_quadrature_where_nuts_does_not():
    sunspots = example("sunspots", "blackjax", "statsmodels")
    ours, nuts = (np.digitize(draws, sunspots.EDGES[1:-1]) for draws in sunspots.main(True))
    exact = sunspots.exact_weights()
    for band in np.flatnonzero(exact > 1e-3):
        assert_mean(ours == band, exact[band])
    assert np.mean(nuts == exact.argmax()) < exact.max() - 0.2


def test_every_order_of_the_labels_weighs_the_same():
    with jax.numpy_rank_promotion("allow"):  # NumPyro relies on it
        result = example("label_switching", "numpyro").main(is_quick=True)
    assert_weights(result, np.full(6, 1 / 6))
    assert len({tuple(np.argsort(row)) for row in result.modes().means["centres"]}) == 6
    assert_mean(result.draws["shares"], 1 / 3)


def test_the_optax_loop_reaches_the_maximum_of_the_likelihood():
    loop = example("optax_loop")
    data, (tilt, log_depth) = loop.main(is_quick=True)
    observed, grid = (np.stack([x, -((x**2 - 4) ** 2)]) for x in (data, loop.GRID))
    best = optimize.minimize(lambda p: special.logsumexp(p @ grid) - p @ observed.mean(1), [0, 1]).x
    # The chains make hundreds of draws a data point, so their noise is far below the data's.
    errors = np.sqrt(np.diag(np.linalg.inv(np.cov(observed))) / len(data))
    assert np.all(abs([tilt, np.exp(log_depth)] - best) < errors / 2)


@pytest.fixture
def fits_in_a_loop(monkeypatch):
    """tests/driver/test_traced.py has the batched form, which is slow to compile."""

    def looped(module):
        def fit_all(*inputs):
            results = jax.device_get([module.fit(*row) for row in zip(*inputs, strict=True)])
            return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

        monkeypatch.setattr(module, "fit_all", fit_all)
        return module

    return looped


def test_each_data_set_gets_its_own_weights(fits_in_a_loop):
    results, exact = fits_in_a_loop(example("many_data_sets")).main(is_quick=True)
    assert_mean(np.moveaxis(np.asarray(results.draws) > 0, 0, -1), exact)
    assert results.warnings == []


def test_a_batch_of_centred_hierarchies_matches_quadrature():
    module = example("many_hierarchies")
    results, exact, quantiles = module.main(is_quick=True)
    value, error = results.log_evidence()
    assert results.warnings == []
    assert np.all(abs(value - exact) < LIMIT * error) and error.max() < 0.02
    is_below = np.asarray(results.draws["tau"])[..., None] < quantiles[:, None, None]
    assert_mean(np.moveaxis(is_below, 0, 2), module.LEVELS)


def test_calibration_gives_uniform_ranks_and_plots_them(fits_in_a_loop, tmp_path):
    counts = fits_in_a_loop(example("calibration", "matplotlib")).main(24, tmp_path / "ranks.png")
    assert np.all(counts.sum(1) == 24)
    # The bins' mean and their mean distance from the middle, for 16 that are equally likely.
    for values in np.arange(16), abs(np.arange(16) - 7.5):
        assert np.all(abs(counts @ values / 24 - values.mean()) < LIMIT * values.std() / 24**0.5)
    assert (tmp_path / "ranks.png").stat().st_size > 1000


def test_the_hyperparameters_climb_to_the_exact_evidence():
    module = example("hyperparameters")
    found, best = module.main(is_quick=True)
    start, end, least = map(module.exact_loss, (np.zeros(2), found, best))
    assert end - least < (start - least) / 20


def test_the_tutorial_runs_and_agrees_with_its_grid(monkeypatch):
    nbclient, nbformat, *_ = map(pytest.importorskip, ["nbclient", "nbformat", "arviz"])
    monkeypatch.delenv("MPLBACKEND", raising=False)  # so that pictures are shown inline
    notebook = nbformat.read(Path(__file__).parents[2] / "examples" / "tutorial.ipynb", 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    (size,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", []))
    size.source = "num_draws = 200"
    checks = f"""
modes = result.modes()
assert result.warnings == []
assert np.all(abs(modes.weights - exact_weights) < {LIMIT} * modes.errors)
assert abs(value - exact_evidence) < {LIMIT} * error
"""
    notebook.cells.append(nbformat.v4.new_code_cell(checks))
    nbclient.NotebookClient(notebook, timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
    assert any("log evidence" in output.get("data", {}).get("text/html", "") for output in outputs)
    assert any("Sampling" in output.get("text", "") for output in outputs)


def test_the_number_of_components_is_chosen_by_evidences_that_match_quadrature(tmp_path):
    data = np.random.default_rng(0).normal(np.arange(30) % 2 * 10.0)
    (tmp_path / "data").write_text("\n".join(["speed", *map(str, data), ""]), "utf-8-sig")
    options = ["--most", "2", "--draws", "64", "--plot", str(tmp_path / "plot.png")]
    results = example("components", "matplotlib").main([str(tmp_path / "data"), *options])
    means, logs = np.linspace(-10, 20, 601)[:, None], np.linspace(-3, 3, 601)
    fits = stats.norm.logpdf(data[:, None, None], means, np.exp(logs))
    prior = stats.norm.logpdf(means, data.mean(), 2 * data.std())
    prior = prior + stats.norm.logpdf(logs, np.log(data.std() / 3), 0.75) + np.log(0.05 * 0.01)
    # The clusters are so far apart that only one allocation counts, with its mirror image.
    two = sum(special.logsumexp(fits[k::2].sum(0) + prior) for k in (0, 1))
    two += np.log(2) + special.betaln(17, 17) - special.betaln(2, 2)
    for result, exact in zip(
        results.values(), [special.logsumexp(fits.sum(0) + prior), two], strict=True
    ):
        value, error = result.log_evidence()
        assert abs(value - exact) < LIMIT * error < 0.1
    assert (tmp_path / "plot.png").stat().st_size > 0


@pytest.mark.parametrize(
    "text", ["1,5\n2\n3", "1\nNA\n2", "1\n2 3", "1\n2\n#N/A", "x\n1\nnan", "4\n4", ""]
)
def test_a_file_that_is_not_one_column_of_numbers_is_refused(text, tmp_path):
    (tmp_path / "data").write_text(text)
    with pytest.raises(ValueError, match="number"):
        example("components", "matplotlib").read_numbers(tmp_path / "data")
