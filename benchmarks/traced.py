"""`rj.sample` under `jax.jit` and `jax.vmap`, judged as in the accuracy benchmark.

Each target has its own process. Under "vmap" all the seeds are one batch, and compiling includes
tracing. Under "wide" each is jitted at the sizes that an accelerator would get, and the density's
batches in sequence are counted; that count holds for any device, and its seconds mean nothing.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import raptor_jax as rj
from benchmarks import accuracy, cases
from benchmarks.growth import peak_bytes
from benchmarks.judging import assess
from benchmarks.measures import root_mean_square, timed
from benchmarks.tables import failures, table
from benchmarks.workers import Row, parser_for, run_tasks
from raptor_jax.engine.densities import density_of


@contextlib.contextmanager
def counting_batches() -> Iterator[list[None]]:
    """Traced calls get an accelerator's sizes, and add an item for each batch."""
    batches: list[None] = []

    def counted(function: Callable | None) -> Callable | None:
        def call(points: jax.Array) -> Any:
            jax.debug.callback(lambda _: batches.append(None), points[0, 0])
            return function(points)

        return function and call

    def density(*inputs: Any) -> Any:
        own = density_of(*inputs)
        return own._replace(values=counted(own.values), gradients=counted(own.gradients))

    with (
        mock.patch("raptor_jax.engine.densities.is_on_cpu", lambda: False),
        mock.patch("raptor_jax.draw.looping.density_of", density),
    ):
        yield batches
        jax.effects_barrier()


def measure(target: str, transform: str, seeds: int) -> Row:
    case, keys = accuracy.case_named(target, 100), jax.random.split(jax.random.key(0), seeds)

    def fit(key: jax.Array) -> rj.Result:
        return case._replace(starts=case.starts and (lambda _: case.starts(0))).sample(key)

    function, inputs = (jax.vmap(fit), [keys]) if transform == "vmap" else (fit, list(keys))
    with counting_batches() if transform == "wide" else contextlib.nullcontext([]) as batches:
        program, compiling = timed(lambda: jax.jit(function).lower(inputs[0]).compile())
        peak = peak_bytes()
        results, seconds = timed(lambda: [program(each) for each in inputs])
    if transform == "vmap":
        batch = jax.device_get(results[0])
        results = [jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(seeds)]
    return {
        "compiling": compiling,
        "peak": peak / 1e9,
        "seconds": seconds / seeds,
        "batches": len(batches) // seeds or None,
        "runs": [assess(case, result) for result in results],
    }


def _line(row: Row) -> list:
    runs = row["runs"]
    covered = [x for run in runs for kind in run["covered"].values() for x in kind]
    return [
        *(row["target"], row["transform"], f"{sum(run['right'] for run in runs)}/{len(runs)}"),
        sum(bool(run["warnings"]) for run in runs),
        f"{sum(covered)}/{len(covered)}",
        root_mean_square([run["errors"]["mean"] for run in runs]),
        float(np.mean([run["calls"] for run in runs])) / 1e6,
        *(row[name] for name in ("batches", "compiling", "peak", "seconds")),
    ]


def main(argv: list[str] | None = None) -> None:
    parser, names = parser_for("traced", __doc__), [*accuracy.CASES, *cases.FAMILIES]
    add = parser.add_argument
    add("--targets", nargs="+", choices=names, default=accuracy.DEFAULT)
    add("--transforms", nargs="+", choices=["jit", "vmap", "wide"], default=["vmap"])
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
    header = ["target", "under", "right", "warned", "covered", "mean error", "million calls"]
    header += ["batches", "compiling, s", "its peak, GB", "s a fit"]
    lines = (_line(row) for row in rows if "failure" not in row)
    print(table("Traced calls", header, lines) + failures(rows, ["target", "transform"]), end="")


if __name__ == "__main__":
    main()
