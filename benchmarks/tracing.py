"""What it costs to trace the density on every call of `rj.sample`, beside a whole warm call."""

import statistics

from benchmarks import cases
from benchmarks.measures import timed
from benchmarks.tables import failures, table
from benchmarks.workers import Row, parser_for, run_tasks
from raptor_jax.engine.job import Job
from raptor_jax.engine.options import Options
from raptor_jax.target.inputs import read_domain
from raptor_jax.target.target import Target

REPEATS = 7


def measure(target: str) -> Row:
    case = cases.CASES[target]()
    domain = read_domain(case.position, case.bounds, None, case.periodic)
    case.sample(0)

    def trace() -> None:
        Job.of(0, Target.of(case.logdensity_fn, domain, case.args), Options())

    pairs = [(timed(trace)[1], timed(case.sample, seed)[1]) for seed in range(REPEATS)]
    tracing, warm = map(statistics.median, zip(*pairs, strict=True))
    return {"tracing": tracing, "warm": warm}


def main(argv: list[str] | None = None) -> None:
    parser = parser_for("tracing", __doc__)
    parser.add_argument("--targets", nargs="+", choices=cases.CASES, default=["loh"])
    options = parser.parse_args(argv)
    tasks = [{"target": name, "precision": "float32"} for name in cases.available(options.targets)]
    runs = run_tasks("benchmarks.tracing", tasks, options)
    rows = (
        [run["target"], run["tracing"], run["warm"], run["tracing"] / run["warm"]]
        for run in runs
        if "failure" not in run
    )
    header = ["target", "tracing s", "warm call s", "share"]
    print(table("Tracing", header, rows) + failures(runs, ["target"]), end="")


if __name__ == "__main__":
    main()
