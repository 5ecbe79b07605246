"""`sample_model` at its defaults on 30 posteriors of posteriordb, beside default NUTS.

Each run is a new process on one core, and its time is CPU time, compilation included. NUTS has four
chains of 1,000 + 1,000 steps, in float64, on the model as it is written. An effective size is the
smallest bulk one of any quantity. nutpie runs only if it is installed and named.
"""

import re

import numpy as np

from benchmarks import workers
from benchmarks.everyday.evidences import log_evidence
from benchmarks.everyday.posteriors import MODELS
from benchmarks.tables import failures, table
from benchmarks.workers import Row

_HEADER = [
    *("posterior", "right", "warned", "CDF error", "limit", "NUTS's", "log Z", "exact"),
    *("effective size a second, over NUTS's", "seconds", "over NUTS's", "memory over its bound"),
]


def _is_right(run: Row) -> bool:
    return run["cdf_error"] <= run["limit"]


def _speed(run: Row) -> float:
    return run.get("size", np.nan) / run.get("seconds", np.nan)


def _timed(nuts: Row) -> Row:
    """A run that was stopped counts as taking its time limit, which flatters it."""
    limit = re.fullmatch(r"no answer in (\S+) s", nuts.get("failure", ""))
    return nuts | {"seconds": float(limit[1])} if limit else nuts


def _row(name: str, runs: list[Row], nuts: Row, num_seeds: int) -> list[object]:
    seconds, (value, error) = np.mean([run["seconds"] for run in runs]), runs[0]["evidence"]
    exact = log_evidence(name)
    return [
        name,
        f"{sum(map(_is_right, runs))}/{num_seeds}",
        sum(bool(run["warnings"]) for run in runs),
        max(run["cdf_error"] for run in runs),
        runs[0]["limit"],
        nuts.get("cdf_error"),
        None if exact is None else f"{value:.3f} ± {error:.3f}",
        None if exact is None else f"{exact:.3f}",
        float(np.mean(list(map(_speed, runs))) / _speed(nuts)),
        float(seconds),
        float(seconds / nuts.get("seconds", np.nan)),
        max(run["peak_mb"] / (1000 + 2 * run["draws_mb"]) for run in runs),
    ]


def report(runs: list[Row], precision: str, num_seeds: int) -> str:
    done = [run for run in runs if "failure" not in run]
    nuts = {run["name"]: _timed(run) for run in runs if run["sampler"] == "nuts"}
    ours = [run for run in done if (run["sampler"], run["precision"]) == ("raptor_jax", precision)]
    by_name = {name: own for name in MODELS if (own := [x for x in ours if x["name"] == name])}
    rows = [_row(name, own, nuts.get(name, {}), num_seeds) for name, own in by_name.items()]
    if not rows:
        return ""
    good = sum(row[1:3] == [f"{num_seeds}/{num_seeds}", 0] for row in rows)
    silent = sum(not _is_right(run) and not run["warnings"] for run in ours)
    ratios = np.array([row[-2] for row in rows])
    finished = ratios[[row[5] is not None for row in rows]]
    gains = np.array([row[-4] for row in rows if row[5] is not None])
    times = [
        f" Time over NUTS's: {np.exp(np.nanmean(np.log(ratios))):.2f} as a geometric mean, and at "
        f"most {np.nanmax(ratios):.2f}. Where NUTS finished, the mean is "
        f"{np.exp(np.log(finished).mean()):.2f}. Effective size a second over NUTS's: "
        f"{np.exp(np.log(gains).mean()):.1f}, and under one on {(gains < 1).sum()}."
        for _ in finished[:1]
    ]
    beside = [
        [run["name"], run["cdf_error"], run["size"], run["seconds"], _speed(own[0]) / _speed(run)]
        for run in done
        if run["sampler"] == "nutpie" and (own := by_name.get(run["name"]))
    ]
    header = ["posterior", "CDF error", "effective size", "seconds", "ours a second, over its"]
    said = ([run["name"], run["seed"], sentence] for run in ours for sentence in run["warnings"])
    return (
        table(f"In {precision}", _HEADER, rows)
        + f"Right and quiet in every seed: {good}. Runs that are wrong and silent: {silent}."
        + f"{''.join(times)}\n\n"
        + table("nutpie", header, beside)
        + table("Warnings", ["posterior", "seed", "warning"], said)
    )


def main(argv: list[str] | None = None) -> None:
    parser, precisions = workers.parser_for("everyday", __doc__), ["float64", "float32"]
    add, samplers = parser.add_argument, ["raptor_jax", "nuts", "nutpie"]
    add("--posteriors", nargs="+", default=[""], help="parts of their names (default: all)")
    add("--seeds", type=int, default=3)
    add("--precisions", nargs="+", choices=precisions, default=precisions[:1])
    add("--samplers", nargs="+", choices=samplers, default=samplers[:2])
    options = parser.parse_args(argv)
    runs = [("raptor_jax", seed, x) for x in options.precisions for seed in range(options.seeds)]
    tasks = [
        {"name": name, "sampler": sampler, "seed": seed, "precision": precision}
        for name in MODELS
        if any(part in name for part in options.posteriors)
        for sampler, seed, precision in [("nuts", 0, "float64"), ("nutpie", 0, "float64"), *runs]
        if sampler in options.samplers
    ]
    rows = workers.run_tasks("benchmarks.everyday.trial", tasks, options)
    tables = [report(rows, precision, options.seeds) for precision in options.precisions]
    print("".join(tables) + failures(rows, ["name", "sampler", "seed"]), end="")


if __name__ == "__main__":
    main()
