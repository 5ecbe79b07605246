"""How near to `max_seconds` a first call ends, and whether its errors still cover the truth.

Times are wall times in a new process on one core. A target whose name ends in `_slow` is a black
box that takes a millisecond a call.
"""

import time
import warnings

import jax

import raptor_jax as rj
from benchmarks import cases
from benchmarks.tables import failures, table
from benchmarks.workers import Row, parser_for, run_tasks


def measure(target: str, limit: float) -> Row:
    warnings.simplefilter("ignore", rj.SamplingWarning)
    case = cases.CASES[target.removesuffix("_slow")]()
    if target.endswith("_slow"):
        function = jax.jit(case.logdensity_fn)
        case = case._replace(
            logdensity_fn=rj.black_box(lambda *x: time.sleep(1e-3) or function(*x))
        )
    began = time.perf_counter()
    result = case.sample(0, max_seconds=limit, num_draws=20_000)
    seconds, (value, error) = time.perf_counter() - began, result.log_evidence()
    way = "points" if "weighted points" in repr(result).splitlines()[0] else "chains"
    miss = float(value - case.answers().log_evidence)
    figures = {"share": seconds / limit, "way": way, "calls": result.num_evaluations}
    return figures | {"miss": miss, "error": float(error), "warned": bool(result.warnings)}


def main(argv: list[str] | None = None) -> None:
    parser = parser_for("seconds", __doc__)
    targets = ["demo", "demo_slow", "log_gamma_10", "two_scales_20", "local_level"]
    parser.add_argument("--targets", nargs="+", default=targets)
    parser.add_argument("--limits", nargs="+", type=float, default=[1, 3, 10])
    options = parser.parse_args(argv)
    tasks = [
        {"target": target, "limit": limit, "precision": "float32"}
        for target in options.targets
        for limit in options.limits
    ]
    rows = run_tasks("benchmarks.seconds", tasks, options)
    header = [
        "target",
        "limit, s",
        "share taken",
        "way",
        "calls",
        "log Z's miss",
        "its error",
        "warned",
    ]
    names = "target", "limit", "share", "way", "calls", "miss", "error", "warned"
    lines = ([row[name] for name in names] for row in rows if "failure" not in row)
    print(table("A limit on time", header, lines) + failures(rows, ["target", "limit"]), end="")


if __name__ == "__main__":
    main()
