"""What each mechanism of warm-up buys: `rj.sample` with it and without it, on the same seeds."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from benchmarks import cases, workers
from benchmarks.accuracy import LOW_BUDGET, case_named
from benchmarks.judging import judge
from benchmarks.measures import root_mean_square
from benchmarks.tables import cell, failures, table
from benchmarks.workers import Row
from raptor_jax.fit.mixture.growth import offspring


class Ablation(NamedTuple):
    """The name in `raptor_jax` to replace, its stand-in, and where its loss should show."""

    name: str
    stand_in: Any
    target: str
    seeds: Iterable[int]


def _barren(*arguments: Any) -> tuple:
    children, indices, savings = offspring(*arguments)
    return children, indices, 0 * savings


_IN_8_DIMENSIONS = range(2, 110, 3)
ABLATIONS = {
    "probing for the support": Ablation("fit.settings.Sizes.max_probes", 0, "ordered", range(1)),
    "annealing": Ablation("fit.settings.Sizes.max_stages", 1, "ripples", range(8)),
    "climbs": Ablation(
        "fit.mixture.plan.add_peaks", lambda _, fit, __: fit, "two_scales_20", range(4)
    ),
    "screening": Ablation(
        "fit.settings.Sizes.screening_steps", lambda *_: 0, "curved", _IN_8_DIMENSIONS
    ),
    "Newton steps": Ablation(
        "fit.search.curvature._newton_step", lambda _, slopes: 0 * slopes, "slivers", range(4)
    ),
    "coherent starts": Ablation(
        "fit.maps.searching.with_coherent", lambda *x: x[-1], "two_phases_500", range(1)
    ),
    "funnels": Ablation("fit.maps.families.funnels", lambda *_: [], "crossed", range(2)),
    "necks": Ablation(
        "fit.mixture.plan.with_neck", lambda _, *both: both, "blind_funnel", range(20)
    ),
    "growth": Ablation("fit.mixture.growth.offspring", _barren, "banana", range(6)),
    "flattened allocation": Ablation("fit.settings.FLATNESS", 1.0, "banana", range(6)),
    "shrinkage by halves": Ablation(
        "fit.mixture.refit._trust", lambda *_: np.ones((1, 1, 1)), "log_gamma_30", range(2)
    ),
    "the gradient move": Ablation(
        "fit.settings.GRADIENT_DIMENSION", math.inf, "twisted_40", range(2)
    ),
    "bent paths": Ablation("fit.settings.BENDS", 0, "banana", range(6)),
    "merging ripples": Ablation("method.persistence.BLEND", math.inf, "ripples", range(8)),
    "votes": Ablation("fit.labelling.borders.fit_votes", lambda *_: 0, "valley", range(10)),
}


def measure(mechanism: str) -> Row:
    name, stand_in, target, seeds = ABLATIONS[mechanism]
    present = _summary(target, seeds)
    with mock.patch(f"raptor_jax.{name}", stand_in):
        return {"target": target, "with": present, "without": _summary(target, seeds)}


def _summary(target: str, seeds: Iterable[int]) -> Row:
    try:
        runs = [judge(case_named(target, seed), seed, LOW_BUDGET.get(target)) for seed in seeds]
    except ValueError as refusal:
        return {"refusal": str(refusal)}
    counts = sorted({run["modes"] for run in runs})
    return {
        "right": f"{sum(run['right'] and not run['warnings'] for run in runs)}/{len(runs)}",
        "error": cell(root_mean_square([run["errors"]["mean"] for run in runs])),
        "calls": f"{np.mean([run['calls'] for run in runs]) / 1e6:.2g}",
        "modes": " to ".join(map(str, sorted({counts[0], counts[-1]}))),
    }


def main(argv: list[str] | None = None) -> None:
    parser = workers.parser_for("ablations", __doc__)
    parser.add_argument("--mechanisms", nargs="+", choices=ABLATIONS, default=list(ABLATIONS))
    options = parser.parse_args(argv)
    builders = {name: lambda name=name: case_named(ABLATIONS[name].target) for name in ABLATIONS}
    names = cases.available(options.mechanisms, builders)
    tasks = [{"mechanism": name, "precision": "float32"} for name in names]
    runs = workers.run_tasks("benchmarks.ablations", tasks, options)
    columns = "right", "error", "calls", "modes"
    rows = (
        [run["mechanism"], run["target"]]
        + [f"{run['with'][name]} → {run['without'].get(name, 'refused')}" for name in columns]
        for run in runs
        if "failure" not in run
    )
    header = ["mechanism", "target", "right", "mean error", "million calls", "modes"]
    print(table("With it → without it", header, rows) + failures(runs, ["mechanism"]), end="")


if __name__ == "__main__":
    main()
