"""The benchmarks' arithmetic on known numbers, and one tiny run through a worker."""

import json

import numpy as np
import pytest

from benchmarks import criteria, measures
from benchmarks.costly.report import calls_for
from benchmarks.measures import Answers
from benchmarks.peers.__main__ import main
from benchmarks.peers.report import report
from benchmarks.peers.scores import Score, score


def test_errors_of_weighted_draws():
    values = np.array([[0.0, 0.0], [4.0, 8.0]])
    found = measures.estimates(values, np.array([0, 1]), np.array([3.0, 1.0]))
    answers = Answers(np.array([0.0, -12.0]), np.array([1.0, 2.0]), np.array([0.5, 0.25, 0.25]))
    expected = {"mean": 5, "worst_mean": 7, "deviation": 3**0.5 - 1, "weight": 0.25}
    assert measures.errors(found, answers) == pytest.approx(expected)


def test_efficiency_averages_the_squared_error_over_seeds():
    rows = [
        {"means": [0.1], "deviations": [1.0], "cold": 1.0, "warm": 0.5, "calls": 10},
        {"means": [0.7], "deviations": [1.0], "cold": 3.0, "warm": None, "calls": 30},
    ]
    scored = score(rows, Answers(np.zeros(1), np.ones(1)))
    assert (scored.efficiency("cold"), scored.efficiency("warm")) == pytest.approx((2, 8))
    assert scored.efficiency("cold", "spread") == pytest.approx(1 / 0.36)


def test_ratios_use_the_best_peer_for_each_clock():
    def samplers(our_error):
        timings = {"raptor_jax": (our_error, 2, 1), "smc": (0.1, 8, 2), "emcee": (0.1, 4, 4)}
        return {
            name: Score(2, 0.0, error, error, cold, warm, 1.0)
            for name, (error, cold, warm) in timings.items()
        }

    text = report({"loh": samplers(0.1), "banana": samplers(0.025), "two_scales_20": samplers(1.0)})
    assert "| banana | emcee | 32 | smc | 32 | 0.25 |" in text
    assert "| geometric mean of loh, banana | - | 8 | - | 8 | 0.25 |" in text


def test_coverage_joins_labels_and_counts_a_lost_mode():
    reported, labels = np.repeat([0, 0, 1], [30, 30, 40]), np.repeat([0, 1, 2], [30, 30, 40])
    truth = np.array([0.3, 0.31, 0.35, 0.04])
    covered = measures.covered_weights(reported, labels, [0.6, 0.4], [0.01, 0.01], truth)
    assert covered == [True, False, False]
    assert measures.covered_weights(np.zeros(2, int), np.arange(2), [1], [0], [0.5, 0.5]) == []


def test_coverage_passes_over_a_reported_mode_with_no_draws():
    labels, weights, errors = np.repeat([0, 1], 50), [0.5, 0.4999, 1e-4], [0.01, 0.01, 1e-5]
    assert measures.covered_weights(labels, labels, weights, errors, [0.5, 0.5]) == [True, True]


def test_cdf_error_is_the_worst_over_quantities_and_levels():
    values = np.column_stack(2 * [(np.arange(1000) + 0.5) / 1000])
    quantiles = np.column_stack(2 * [measures.LEVELS])
    quantiles[3, 1] -= 0.03
    assert measures.cdf_error(values, quantiles) == pytest.approx(0.03)


def test_verdicts():
    def run(target, limits, warnings=(), **errors):
        return {"target": target, "limits": limits, "errors": errors, "warnings": warnings}

    exact, moments = criteria.EXACT, criteria.MOMENTS
    assert criteria.is_right(run("banana", exact, lightest=0.004, count=1))
    assert not criteria.is_right(run("loh", criteria.LOH, lightest=0.004))
    assert not criteria.is_right(run("banana", exact, evidence=np.nan))
    assert not criteria.is_right(run("funnel", moments, ["Stuck."], worst_mean=1.0))
    assert criteria.is_false_alarm(run("banana", exact, ["Stuck."], mean=0.01))
    slightly = run("funnel", moments, worst_mean=0.06)
    assert criteria.is_silently_wrong(slightly)
    assert not criteria.is_silently_wrong(slightly, criteria.BADLY)
    assert criteria.beside_reference(0.01, 0.03) == pytest.approx({"cdf": 0.05, "evidence": 0.14})


def test_a_peer_runs_in_a_worker_and_is_not_run_again_on_resume(tmp_path, capsys):
    pytest.importorskip("emcee")
    path = tmp_path / "peers.jsonl"
    options = ["--samplers", "emcee", "--targets", "banana", "--seeds", "1", "--size", "0.01"]
    for extra in ([], ["--resume"]):
        main([*options, "--output", str(path), *extra])
        assert "| banana | emcee | 1 |" in capsys.readouterr().out
    (line,) = path.read_text().splitlines()
    assert json.loads(line)["outcome"]["calls"] == 128 * 81


def test_calls_for_an_error_are_read_off_the_curve_where_it_stays_below():
    calls, errors = [1000, 4000, 16_000, 64_000], [0.01, 0.4, 0.1, 0.05]
    found = [calls_for(goal, calls, errors) for goal in (1, 0.2, 0.025)]
    assert found == pytest.approx([1000, 8000, 256_000])
