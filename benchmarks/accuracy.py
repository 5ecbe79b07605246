"""How often `rj.sample` is right at its defaults, and whether all that it reports is honest.

One process runs all the seeds of a target in one precision, so it compiles once. Each run is saved
as it ends, and --resume runs only those that are missing. In a family of targets, the seed also
picks the target. The limits for a pass are in benchmarks/criteria.py.
"""

import argparse
import functools
import traceback
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import raptor_jax as rj
from benchmarks import black_boxes, cases, skewed, workers
from benchmarks.accuracy_report import report
from benchmarks.case import Case
from benchmarks.judging import judge
from benchmarks.posteriors import POSTERIORS
from benchmarks.workers import Row, Task

LOW_BUDGET = {
    "loh_low_budget": {"effort": 0.05, "num_chains": 16, "num_draws": 1312},
}
GENERATED = {"generated": False, "generated_mixed_tails": True}
WITH_STARTS = ", with starts"
HELD_OUT = [4000, 100]
CASES = cases.CASES | {
    "loh_black_box": black_boxes.loh,
    "forty_modes_black_box": black_boxes.forty_modes,
    "blind_funnel": black_boxes.funnel,
    "aliases": black_boxes.aliases,
    "two_skewed_100": skewed.two_skewed_modes,
    **dict.fromkeys(LOW_BUDGET, cases.CASES["loh"]),
}


@functools.lru_cache(maxsize=1)
def _generated(seed: int, mixed_tails: bool) -> tuple[rj.targets.Target, Case]:
    target = rj.targets.random_target(seed, mixed_tails=mixed_tails)
    return target, cases.from_target(target, [range(len(target.mode_weights))])


def _from_box(seed: int, mixed_tails: bool) -> Case:
    return _generated(seed, mixed_tails)[1]


def _from_starts(seed: int, mixed_tails: bool) -> Case:
    """One exact draw in each mode takes the search out."""
    target, case = _generated(seed, mixed_tails)
    draws = np.asarray(target.draw(jax.random.key(seed), 2000))
    starts = draws[np.unique(target.mode_of(draws), return_index=True)[1]]
    return case._replace(starts=lambda _: starts)


FAMILIES: dict[str, Callable[[int], Case]] = cases.FAMILIES | {
    name + suffix: functools.partial(build, mixed_tails=mixed_tails)
    for name, mixed_tails in GENERATED.items()
    for suffix, build in {"": _from_box, WITH_STARTS: _from_starts}.items()
}
DEFAULT = [*cases.BOXED, "needle", "funnel", *POSTERIORS, "demo", "valley"]
DEFAULT += [*cases.MULTIMODAL, *cases.FAMILIES]


def case_named(name: str, seed: int = 0) -> Case:
    """One of `CASES`, or the member of one of `FAMILIES` that `seed` picks.

    A fixed case is built once, so that all its seeds share their compiled programs.
    """
    return FAMILIES[name](seed) if name in FAMILIES else _fixed(name)


@functools.cache
def _fixed(name: str) -> Case:
    return CASES[name]()


def measure(targets: list[str], seeds: list[int], output: str) -> Row:
    """Judge each target with each seed, and append every run to the file `output`."""
    precision = "float64" if jax.config.jax_enable_x64 else "float32"
    for seed in seeds:
        for target in targets:
            try:
                run = judge(case_named(target, seed), seed, LOW_BUDGET.get(target))
            except Exception as error:
                run = {"failure": repr(error), "trace": traceback.format_exc()}
            workers.save(Path(output), _run_of(target, precision, seed), run)
    return {}


def _run_of(target: str, precision: str, seed: int) -> Task:
    return {"target": target, "precision": precision, "seed": seed}


def _runs_of(task: Task) -> list[Task]:
    pairs = ((target, seed) for seed in task["seeds"] for target in task["targets"])
    return [_run_of(target, task["precision"], seed) for target, seed in pairs]


def _collect(tasks: list[Task], options: argparse.Namespace) -> list[Row]:
    """Every run of the tasks. A worker that dies keeps the runs that it had finished."""
    path = options.output
    start = path.stat().st_size if path.exists() and not options.resume else 0
    before = workers.saved(path, start)
    done = {name for name, outcome in before.items() if "failure" not in outcome}

    def missing(task: Task) -> list[int]:
        return sorted({run["seed"] for run in _runs_of(task) if workers.name_of(run) not in done})

    waiting = [
        task | {"seeds": seeds, "output": str(path.resolve())}
        for task in tasks
        if (seeds := missing(task))
    ]
    afresh = argparse.Namespace(**vars(options) | {"resume": False})
    deaths = {
        workers.name_of(run): {"failure": row["failure"]}
        for row in workers.run_tasks("benchmarks.accuracy", waiting, afresh)
        if "failure" in row
        for run in _runs_of(row)
    }
    outcomes = deaths | workers.saved(path, start)
    return [run | outcomes[workers.name_of(run)] for task in tasks for run in _runs_of(task)]


def main(argv: list[str] | None = None) -> None:
    parser, precisions = workers.parser_for("accuracy", __doc__), ["float32", "float64"]
    add, choices = parser.add_argument, [*CASES, *cases.FAMILIES, *GENERATED]
    add("--targets", nargs="+", choices=choices, help=f"default: {' '.join(DEFAULT)}")
    add(
        "--seeds",
        nargs="+",
        type=int,
        default=[20],
        metavar="N",
        help="COUNT, or FIRST and COUNT (default: 0 20)",
    )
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
    if len(options.seeds) > 2 or min(options.seeds) < 0:
        parser.error(f"--seeds takes COUNT, or FIRST and COUNT, all >= 0, but got {options.seeds}.")

    names = options.targets or (DEFAULT if options.generated is None else [])
    builders = {name: functools.partial(case_named, name) for name in names}
    asked = [([name], [0, *options.seeds][-2:]) for name in cases.available(names, builders)]
    if options.generated is not None:
        name = list(GENERATED)[options.mixed_tails]
        asked.append(([name, name + WITH_STARTS], options.generated or HELD_OUT))
    tasks = []
    for targets, (first, count) in asked:
        # Each generated target compiles anew, so short batches cost nothing and share out the work.
        seeds, size = range(first, first + count), 5 if targets[0] in GENERATED else max(count, 1)
        tasks += [
            {"targets": targets, "precision": precision, "seeds": list(seeds[start : start + size])}
            for start in range(0, count, size)
            for precision in options.precisions
        ]
    print(report(_collect(tasks, options), LOW_BUDGET), end="")


if __name__ == "__main__":
    main()
