"""The judge on made-up results with known faults, and the bookkeeping of its runs."""

from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import accuracy, criteria, workers
from benchmarks.case import Case
from benchmarks.judging import assess
from benchmarks.measures import Answers

LABELS = np.repeat([0, 1, 2], [200, 500, 300])
CENTRES = np.array([[-10.0], [0.0], [10.0]])
DRAWS = CENTRES[LABELS] + np.resize([-1.0, 1.0], (1000, 1))
ROWS = np.array([2, 0, 1])[LABELS]
ANSWERS = Answers(np.ones(1), np.sqrt([50]), np.array([0.2, 0.5, 0.3]), 0.0, mode_means=CENTRES)
CASE = Case(
    None,
    lambda: ANSWERS,
    mode_of=lambda draws: np.digitize(draws[:, 0], [-5, 5]),
    groupings=[range(3)],
    limits=criteria.TABLE,
)


def result_with(mode=ROWS, error=0.01, log_evidence=0.0):
    counts = np.bincount(mode)
    means = (np.bincount(mode, DRAWS[:, 0]) / counts)[:, None]
    modes = SimpleNamespace(weights=counts / 1000, errors=np.full(len(counts), error), means=means)
    return SimpleNamespace(
        draws=DRAWS.reshape(4, 250, 1),
        mode=mode.reshape(4, 250),
        modes=lambda: modes,
        log_evidence=lambda: SimpleNamespace(value=log_evidence, error=0.003),
        warnings=[],
        num_evaluations=1000,
    )


def test_a_true_table_has_no_error_in_any_order():
    run = assess(CASE, result_with())
    assert run["right"]
    assert run["covered"] == {"weights": [True] * 3, "evidence": [True]}
    assert run["errors"] == pytest.approx(dict.fromkeys(run["errors"], 0), abs=1e-12)


def test_right_draws_under_wrong_labels_fail():
    run = assess(CASE, result_with(np.where(np.arange(1000) < 50, 0, ROWS)))
    assert run["faults"] == ["weight_z"]
    assert run["z"]["weights"] == pytest.approx([5, 0, -5])
    assert run["errors"]["mislabelled"] == pytest.approx(0.05)
    assert run["errors"]["mode_mean"] == pytest.approx(500 / 550)


def test_a_split_mode_is_not_forgiven():
    run = assess(CASE, result_with(np.where(np.arange(1000) < 60, 3, ROWS)))
    assert run["faults"] == ["count", "weight_z"]
    assert run["z"]["weights"] == pytest.approx([0, 0, -6, 6])


def test_two_modes_may_share_a_row_only_where_the_case_says_so():
    merged = result_with(np.minimum(ROWS, 1))
    assert assess(CASE, merged)["covered"]["weights"] == [True, False, False]
    run = assess(CASE._replace(groupings=[range(3), [0, 1, 0]]), merged)
    assert (run["right"], run["true_modes"]) == (True, 2)
    assert run["errors"]["mode_mean"] == pytest.approx(0)


def test_the_error_of_a_reference_adds_in_quadrature():
    case = CASE._replace(answers=lambda: ANSWERS._replace(log_evidence_error=0.004))
    assert assess(case, result_with(log_evidence=-0.015))["z"]["evidence"] == pytest.approx([-3])


def test_forty_modes_may_join_only_the_closest_pair():
    case = accuracy.case_named("forty_modes")
    joined = np.asarray(case.groupings[1])
    first, second = case.answers().mode_means[joined == np.bincount(joined).argmax()]
    assert len(set(joined)) == 39
    assert np.linalg.norm(first - second) / 0.5 == pytest.approx(2.4, abs=0.05)


def test_runs_outlive_their_worker_and_only_the_rest_are_resumed(tmp_path, monkeypatch, capsys):
    judged, fatal = [], {102}

    def judge(case, seed, options):
        if seed in fatal:
            raise SystemExit
        judged.append(seed)
        return assess(CASE, result_with()) | {"seconds": 1.0}

    def launch(module, task, core, timeout):
        try:
            return accuracy.measure(task["targets"], task["seeds"], task["output"])
        except SystemExit:
            return {"failure": "killed"}

    monkeypatch.setattr(accuracy, "judge", judge)
    monkeypatch.setattr(workers, "_launch", launch)
    options = ["--targets", "valley", "--seeds", "100", "4", "--precisions", "float32"]
    options += ["--output", str(tmp_path / "runs.jsonl")]
    accuracy.main(options)
    text = capsys.readouterr().out
    assert "| valley | float32 | 2/4 (50%) |" in text
    assert "| valley | float32 | 103 | killed |" in text

    fatal.clear()
    accuracy.main([*options, "--resume"])
    assert "| valley | float32 | 4/4 (100%) |" in capsys.readouterr().out
    assert judged == [100, 101, 102, 103]

    fatal.add(100)
    accuracy.main(options)
    assert "| valley | float32 | 0/4 (0%) |" in capsys.readouterr().out
