"""How often `rj.sample` is right at its defaults, and whether its errors and warnings are honest.

One process runs all the seeds of a target in one precision, so it compiles once. The limits for a
pass are in benchmarks/criteria.py.
"""

import traceback
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import raptor_jax as rj
from benchmarks import black_boxes, cases, criteria, measures, skewed
from benchmarks.posteriors import POSTERIORS
from benchmarks.tables import cell, failures, table
from benchmarks.workers import Row, parser_for, run_tasks

LOW_BUDGET = {
    "loh_low_budget": {"effort": 0.05, "num_chains": 16, "num_draws": 1312},
    "loh_middle_budget": {"effort": 0.1, "num_chains": 32, "num_draws": 1504},
}
GENERATED = {"generated": False, "generated_mixed_tails": True}
HELD_OUT = [3000, 50]
DEFAULT = [*cases.BOXED, "needle", "funnel", *POSTERIORS]
CASES = cases.CASES | {
    "loh_black_box": black_boxes.loh,
    "forty_modes_black_box": black_boxes.forty_modes,
    "two_skewed_100": skewed.two_skewed_modes,
    **dict.fromkeys(LOW_BUDGET, cases.CASES["loh"]),
}
_ERRORS = {
    "weight": "weight",
    "lightest": "lightest mode's weight",
    "mean": "mean",
    "worst_mean": "one coordinate's mean",
    "deviation": "deviation",
    "evidence": "log Z",
}
_NAMES = ["target", "precision", "seed"]

Groups = dict[tuple[str, str], list[Row]]


def measure(target: str, seeds: list[int]) -> Row:
    """For a generated target, each seed also picks the target."""
    warnings.simplefilter("ignore", rj.SamplingWarning)
    options = LOW_BUDGET.get(target, {})
    fixed = None if target in GENERATED else CASES[target]()
    runs = []
    for seed in seeds:
        for name, case in ({target: fixed} if fixed else _generated(target, seed)).items():
            try:
                runs.append({"target": name, "seed": seed, **_judge(case, seed, options)})
            except Exception as error:
                trace = traceback.format_exc()
                runs.append({"target": name, "seed": seed, "failure": repr(error), "trace": trace})
    return {"runs": runs}


def _generated(name: str, seed: int) -> dict[str, cases.Case]:
    """From the box alone, and from one exact draw in each mode, which takes the search out."""
    target = rj.targets.random_target(seed, mixed_tails=GENERATED[name])
    draws = np.asarray(target.draw(jax.random.key(seed), 2000))
    starts = draws[np.unique(target.mode_of(draws), return_index=True)[1]]
    case = cases.from_target(target)
    return {name: case, f"{name}, with starts": case._replace(starts=lambda _: starts)}


def _judge(case: cases.Case, seed: int, options: dict[str, Any]) -> Row:
    result, seconds = measures.timed(case.sample, seed, **options)
    draws, answers = cases.pooled(result.draws), case.answers()
    found = case.estimates(draws)
    errors, covered = measures.errors(found, answers), {"weights": [], "evidence": []}
    if answers.mode_weights is not None:
        lightest, modes = np.argmin(answers.mode_weights), result.modes()
        labels = case.mode_of(draws)
        errors["lightest"] = abs(np.mean(labels == lightest) - answers.mode_weights[lightest])
        covered["weights"] = measures.covered_weights(
            np.ravel(result.mode), labels, modes.weights, modes.errors, answers.mode_weights
        )
    if answers.log_evidence is not None:
        value, error = map(float, result.log_evidence())
        errors["evidence"] = abs(value - answers.log_evidence)
        covered["evidence"] = [bool(errors["evidence"] <= 2 * error)]
    return {
        "errors": errors,
        "covered": covered,
        "warnings": result.warnings,
        "calls": int(result.num_evaluations),
        "seconds": seconds,
    }


def report(runs: list[Row]) -> str:
    groups: Groups = {}
    for run in runs:
        groups.setdefault((run["target"], run["precision"]), []).append(run)
    budget = {key: group for key, group in groups.items() if key[0] in LOW_BUDGET}
    groups = {key: group for key, group in groups.items() if key not in budget}
    tables = _passes(groups), _honesty(groups), _doubtful(groups), _low_budget(budget)
    return "".join(tables) + failures(runs, _NAMES)


def _share(flags: list[bool]) -> str | None:
    return f"{sum(flags)}/{len(flags)} ({np.mean(flags):.0%})" if flags else None


def _over(runs: list[Row], reduce: Callable[[list], Any], name: str) -> float | None:
    """A statistic of the error or the field called `name`, over the runs that have it."""
    values = [fields[name] for run in runs if name in (fields := run | run.get("errors", {}))]
    return float(reduce(values)) if values else None


def _passes(groups: Groups) -> str:
    header = ["target", "precision", "passed", *_ERRORS.values(), "median calls", "median s"]
    rows = (
        [
            *key,
            _share([criteria.passes(run) for run in runs]),
            *(_over(runs, np.max, name) for name in _ERRORS),
            *(_over(runs, np.median, name) for name in ("calls", "seconds")),
        ]
        for key, runs in groups.items()
    )
    return table("Passes, and the worst error of any seed", header, rows)


def _honesty(groups: Groups) -> str:
    def columns(runs: list[Row]) -> list[object]:
        runs = [run for run in runs if "failure" not in run]
        return [
            sum(bool(run["warnings"]) for run in runs),
            sum(map(criteria.is_false_alarm, runs)),
            sum(map(criteria.is_silently_wrong, runs)),
            *(
                _share([flag for run in runs for flag in run["covered"][name]])
                for name in ("weights", "evidence")
            ),
        ]

    rows = [[*key, *columns(runs)] for key, runs in groups.items()]
    if len(rows) > 1:
        rows.append(["all", None, *columns([run for runs in groups.values() for run in runs])])
    header = ["target", "precision", "warned", "right, but warned", "badly wrong, and silent"]
    header += ["weights covered", "log Z covered"]
    return table("Warnings, and coverage by two standard errors", header, rows)


def _doubtful(groups: Groups) -> str:
    rows = (
        [
            *(str(run[name]) for name in _NAMES),
            criteria.passes(run),
            ", ".join(f"{_ERRORS[name]} {cell(value)}" for name, value in run["errors"].items()),
            run["warnings"][0].split(". ")[0] if run["warnings"] else None,
        ]
        for runs in groups.values()
        for run in runs
        if "failure" not in run and (criteria.is_false_alarm(run) or not criteria.passes(run))
    )
    header = [*_NAMES, "passed", "errors", "first warning"]
    return table("Runs that failed, or warned needlessly", header, rows)


def _low_budget(groups: Groups) -> str:
    header = ["setting", "precision", "seeds", "mean error", "mean calls", "most calls", "warned"]
    rows = (
        [
            ", ".join(f"{name}={value}" for name, value in LOW_BUDGET[target].items()),
            precision,
            len(runs),
            _over(runs, measures.root_mean_square, "mean"),
            _over(runs, np.mean, "calls"),
            _over(runs, np.max, "calls"),
            sum(bool(run.get("warnings")) for run in runs),
        ]
        for (target, precision), runs in groups.items()
    )
    return table("loh on a budget", header, rows)


def main(argv: list[str] | None = None) -> None:
    parser, precisions = parser_for("accuracy", __doc__), ["float32", "float64"]
    add = parser.add_argument
    add("--targets", nargs="+", choices=CASES, help=f"default: {' '.join(DEFAULT)}")
    add("--seeds", type=int, default=20, metavar="COUNT")
    add("--precisions", nargs="+", choices=precisions, default=precisions)
    add(
        "--generated",
        nargs="*",
        type=int,
        metavar="FIRST COUNT",
        help="run rj.targets.random_target for these seeds (default: {} {})".format(*HELD_OUT),
    )
    add("--mixed-tails", action="store_true", help="generate modes with different kinds of tail")
    options = parser.parse_args(argv)
    if options.generated and len(options.generated) != 2:
        parser.error(f"--generated takes FIRST and COUNT, or nothing, but got {options.generated}.")

    names = options.targets or (DEFAULT if options.generated is None else [])
    batches = [(name, range(options.seeds)) for name in cases.available(names, CASES)]
    if options.generated is not None:
        first, count = options.generated or HELD_OUT
        # Each of these compiles anew, so short batches cost nothing and share out the work.
        seeds, name = range(first, first + count), list(GENERATED)[options.mixed_tails]
        batches += [(name, seeds[start : start + 5]) for start in range(0, count, 5)]
    tasks = [
        {"target": name, "precision": precision, "seeds": list(seeds)}
        for name, seeds in batches
        for precision in options.precisions
    ]
    runs = []
    for row in run_tasks("benchmarks.accuracy", tasks, options):
        outcomes = row.pop("runs", None) or [{"seed": seed} for seed in row["seeds"]]
        runs += [row | outcome for outcome in outcomes]
    print(report(runs), end="")


if __name__ == "__main__":
    main()
