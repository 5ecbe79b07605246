"""What counts as a right answer on each target, and the verdict on one run."""

from benchmarks.posteriors import POSTERIORS
from benchmarks.workers import Row

_EXACT = {"weight": 0.02, "mean": 0.03, "evidence": 0.05}
_MOMENTS = {"weight": 0.02, "worst_mean": 0.05, "deviation": 0.05}
_LOH = _EXACT | {"lightest": 0.003}
_LIMITS = {
    "loh": _LOH,
    "loh_black_box": _LOH,
    **dict.fromkeys([*POSTERIORS, "funnel", "logistic"], _MOMENTS),
}
BADLY = 3
"""A run is badly wrong if an error is over this many times its limit."""
MAY_WARN = {"funnel"}
"""On these a run also passes by warning."""


def is_right(run: Row, slack: float = 1) -> bool:
    """Whether each error that was measured is within `slack` times its limit."""
    limits = _LIMITS.get(run["target"], _EXACT)
    return "failure" not in run and all(
        run["errors"][name] <= slack * limit
        for name, limit in limits.items()
        if name in run["errors"]
    )


def passes(run: Row) -> bool:
    return is_right(run) or (run["target"] in MAY_WARN and bool(run.get("warnings")))


def is_silently_wrong(run: Row) -> bool:
    return "failure" not in run and not run["warnings"] and not is_right(run, BADLY)


def is_false_alarm(run: Row) -> bool:
    return is_right(run) and bool(run["warnings"]) and run["target"] not in MAY_WARN
