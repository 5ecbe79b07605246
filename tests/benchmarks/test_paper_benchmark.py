"""A small run of `python -m benchmarks.paper`."""

import numpy as np
import pytest

from benchmarks.paper import __main__ as paper
from benchmarks.paper import banana


def test_quick_run_writes_tables_curves_and_figures(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(banana, "NUM_REPLICATIONS", 160)
    monkeypatch.setattr(banana, "NUM_POINTS", 50)
    paper.main(
        ["--quick", "--samplers", "RAPTOR", "--studies", "banana", "--output", str(tmp_path)]
    )
    tables = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert all(f"Table {number}" in tables for number in (2, 3, 4))
    assert len(list(tmp_path.glob("figure*.png"))) == 3
    with np.load(tmp_path / "banana.npz") as arrays:
        rates, distances = arrays["RAPTOR_acceptance_rate"], arrays["RAPTOR_cdf_distance"]
    # The goal is 0.015 from the paper's rate; this run adds its own Monte Carlo error.
    error = rates.std(ddof=1) / np.sqrt(len(rates))
    assert abs(rates.mean() - float(banana.ACCEPTANCE_RATES["RAPTOR"])) < 0.015 + 4 * error
    assert distances[:, -1].mean() < distances[:, 0].mean()
