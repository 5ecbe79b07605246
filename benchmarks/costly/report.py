"""Error against calls: our curves, the peers' points, and the ratios between them."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from benchmarks.measures import geometric_mean, root_mean_square
from benchmarks.tables import table
from benchmarks.workers import Row

EVIDENCE_GOAL = 0.05


class Point(NamedTuple):
    """Root mean squares over seeds."""

    calls: float
    mean: float
    evidence: float


def _point(runs: list[Row]) -> Point:
    errors = ([run["errors"][name] for run in runs] for name in ("mean", "evidence"))
    return Point(float(np.mean([run["calls"] for run in runs])), *map(root_mean_square, errors))


def curves(ours: list[Row]) -> dict[str, list[Point]]:
    found: dict[str, list[Point]] = {}
    for row in ours:
        if row["target"] != "generated":
            found.setdefault(row["target"], []).append(_point(row["runs"]))
    return found


def peer_points(theirs: list[Row], target: str) -> dict[str, Point]:
    rows = [row for row in theirs if row["target"] == target]
    names = dict.fromkeys(row["sampler"] for row in rows)
    return {name: _point([row for row in rows if row["sampler"] == name]) for name in names}


def calls_for(goal: float, calls: list[float], errors: list[float]) -> float:
    """Where the curve falls to `goal` for good, on straight lines in the logarithms.

    It is never less than the smallest budget. Beyond the largest, the error falls as a square root.
    """
    above = np.flatnonzero(np.array(errors) > goal)
    if not len(above):
        return calls[0]
    if (last := above[-1]) == len(calls) - 1:
        return calls[-1] * (errors[-1] / goal) ** 2
    share = np.log(errors[last] / goal) / np.log(errors[last] / errors[last + 1])
    return calls[last] * (calls[last + 1] / calls[last]) ** share


def report(ours: list[Row], theirs: list[Row]) -> str:
    rows, ratios = [], []
    for target, curve in curves(ours).items():
        calls, means, evidences = zip(*curve, strict=True)
        enough, peers = calls_for(EVIDENCE_GOAL, calls, evidences), peer_points(theirs, target)
        shares = {k: calls_for(peer.mean, calls, means) / peer.calls for k, peer in peers.items()}
        seeds = Counter(row["sampler"] for row in theirs if row["target"] == target)
        rows += [[target, k, seeds[k], *peer, shares[k], enough] for k, peer in peers.items()]
        ratios += [max(shares.values())] if shares else []
    if ratios:
        rows += [["geometric mean", "the best on each", *[None] * 4, geometric_mean(ratios), None]]
    header = ["target", "peer", "seeds", "calls", "mean error", "log Z error"]
    header += ["our calls for that mean error / theirs", f"our calls for {EVIDENCE_GOAL} in log Z"]
    return _ours(ours) + table("Beside the peers", header, rows)


def _ours(ours: list[Row]) -> str:
    def cells(row: Row) -> list[object]:
        runs = row["runs"]
        silent = sum(run["is_wrong"] and not run["warnings"] for run in runs)
        counts = sum(bool(run["warnings"]) for run in runs), sum(run["is_wrong"] for run in runs)
        overhead = 1000 * float(np.median([run["overhead"] for run in runs]))
        return [
            row["target"],
            row["budget"],
            len(runs),
            *_point(runs)[1:],
            *counts,
            silent,
            overhead,
        ]

    header = ["target", "budget", "runs", "mean error", "log Z error", "warned", "wrong"]
    return table("Ours", [*header, "silently", "overhead, ms a call"], map(cells, ours))
