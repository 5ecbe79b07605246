"""`rj.sample` under `jax.jit` and `jax.vmap`, judged as in the accuracy benchmark.

Each target has its own process, which also times a plain first call. Under "vmap" all the seeds
are one batch. Compiling includes tracing.
"""

import warnings

import jax
import numpy as np

import raptor_jax as rj
from benchmarks import accuracy, cases
from benchmarks.judging import assess
from benchmarks.measures import root_mean_square, timed
from benchmarks.tables import failures, table
from benchmarks.workers import Row, parser_for, run_tasks


def measure(target: str, transform: str, seeds: int) -> Row:
    warnings.simplefilter("ignore", rj.SamplingWarning)
    case, keys = accuracy.case_named(target, 100), jax.random.split(jax.random.key(0), seeds)
    plain = timed(case.sample, 0)[1]

    def fit(key: jax.Array) -> rj.Result:
        return case._replace(starts=case.starts and (lambda _: case.starts(0))).sample(key)

    function, inputs = (jax.vmap(fit), [keys]) if transform == "vmap" else (fit, list(keys))
    program, compiling = timed(lambda: jax.jit(function).lower(inputs[0]).compile())
    results, seconds = timed(lambda: [program(each) for each in inputs])
    if transform == "vmap":
        batch = jax.device_get(results[0])
        results = [jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(seeds)]
    runs = [assess(case, result) for result in results]
    return {"plain": plain, "compiling": compiling, "seconds": seconds / seeds, "runs": runs}


def main(argv: list[str] | None = None) -> None:
    parser, names = parser_for("traced", __doc__), [*accuracy.CASES, *cases.FAMILIES]
    add = parser.add_argument
    add("--targets", nargs="+", choices=names, default=accuracy.DEFAULT)
    add("--transforms", nargs="+", choices=["jit", "vmap"], default=["jit", "vmap"])
    add("--seeds", type=int, default=4)
    add("--precision", choices=["float32", "float64"], default="float32")
    options = parser.parse_args(argv)
    builders = {name: lambda name=name: accuracy.case_named(name) for name in options.targets}
    shared = {"seeds": options.seeds, "precision": options.precision}
    tasks = [
        {"target": target, "transform": transform, **shared}
        for target in cases.available(options.targets, builders)
        for transform in options.transforms
    ]
    rows = run_tasks("benchmarks.traced", tasks, options)
    header = ["target", "under", "right", "warned", "mean error", "million calls"]
    header += ["compiling, s", "in plain first calls", "s a fit"]
    lines = (
        [
            *(row["target"], row["transform"]),
            f"{sum(run['right'] for run in row['runs'])}/{options.seeds}",
            sum(bool(run["warnings"]) for run in row["runs"]),
            root_mean_square([run["errors"]["mean"] for run in row["runs"]]),
            float(np.mean([run["calls"] for run in row["runs"]])) / 1e6,
            *(row["compiling"], row["compiling"] / row["plain"], row["seconds"]),
        ]
        for row in rows
        if "failure" not in row
    )
    print(table("Traced calls", header, lines) + failures(rows, ["target", "transform"]), end="")


if __name__ == "__main__":
    main()
