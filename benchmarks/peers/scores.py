"""From the runs' rows to one score for each target and sampler, and the ratios between them."""

from typing import NamedTuple

import numpy as np

from benchmarks import measures
from benchmarks.measures import Answers
from benchmarks.peers.samplers import OURS
from benchmarks.workers import Row


class Score(NamedTuple):
    """Averages over seeds: the root mean square for the mean error, and otherwise the mean."""

    num_seeds: int
    weight_error: float
    mean_error: float
    spread: float
    cold: float
    warm: float
    calls: float

    def efficiency(self, clock: str, error: str = "mean_error") -> float:
        """`clock` is "cold" or "warm", and `error` is "mean_error" or "spread"."""
        return measures.efficiency(getattr(self, error), getattr(self, clock))


Scores = dict[str, dict[str, Score]]
"""By target, then by sampler."""


def score(rows: list[Row], answers: Answers) -> Score:
    errors = [measures.errors(row, answers) for row in rows]

    def average(records: list[Row], key: str) -> float:
        values = [record[key] for record in records if record.get(key) is not None]
        return float(np.mean(values)) if values else np.nan

    return Score(
        len(rows),
        average(errors, "weight"),
        measures.root_mean_square([error["mean"] for error in errors]),
        measures.spread([row["means"] for row in rows], answers.deviation),
        *(average(rows, key) for key in ("cold", "warm", "calls")),
    )


def score_all(rows: list[Row], answers: dict[str, Answers]) -> Scores:
    groups: dict[str, dict[str, list[Row]]] = {}
    for row in rows:
        if "failure" not in row:
            groups.setdefault(row["target"], {}).setdefault(row["sampler"], []).append(row)
    return {
        target: {sampler: score(runs, answers[target]) for sampler, runs in samplers.items()}
        for target, samplers in groups.items()
    }


def against_best(scores: dict[str, Score], clock: str) -> tuple[str | None, float]:
    """The most efficient peer on one target, and our efficiency as a multiple of its."""
    peers = {name: each.efficiency(clock) for name, each in scores.items() if name != OURS}
    peers = {name: value for name, value in peers.items() if not np.isnan(value)}
    if not peers:
        return None, np.nan
    best = max(peers, key=peers.__getitem__)
    return best, scores[OURS].efficiency(clock) / peers[best]
