"""Simulation-based calibration of examples/calibration.py's model, with all fits in one batch."""

import jax
import numpy as np
from scipy import stats

from benchmarks.measures import timed
from benchmarks.tables import failures, table
from benchmarks.workers import Row, parser_for, run_tasks
from examples import calibration


def measure(count: int, seed: int) -> Row:
    truths, readings = calibration.simulate(count, seed)
    inputs = jax.random.split(jax.random.key(seed), count), readings
    program = calibration.fit_all.lower(*inputs).compile()
    results, seconds = timed(program, *inputs)
    memory = program.memory_analysis()
    return {
        "counts": calibration.counts_of(calibration.ranks_of(results, truths, readings)),
        "warned": len({sentence.partition(":")[0] for sentence in results.warnings}),
        "several": float(np.mean(results.modes().weights[:, 1] > 0)),
        "seconds": seconds,
        "bytes": (memory.temp_size_in_bytes + memory.output_size_in_bytes) / count,
    }


def main(argv: list[str] | None = None) -> None:
    parser = parser_for("calibration", __doc__)
    parser.add_argument("--count", type=int, default=1000, help="the number of data sets")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", metavar="FILE", help="save histograms of the ranks")
    options = parser.parse_args(argv)
    task = {"count": options.count, "seed": options.seed, "precision": "float32"}
    (run,) = run_tasks("benchmarks.calibration", [task], options)
    if "failure" in run:
        raise SystemExit(failures([run], ["count"]))
    header = ["data sets", *(f"p, {name}" for name in calibration.NAMES)]
    header += ["with several modes", "warned", "seconds, once compiled", "MB a fit"]
    chances = stats.chisquare(run["counts"], axis=1).pvalue.tolist()
    row = [
        options.count,
        *chances,
        run["several"],
        run["warned"],
        run["seconds"],
        run["bytes"] / 1e6,
    ]
    print(table("Chi-squared tests of uniform ranks", header, [row]), end="")
    if options.plot:
        calibration.plot(np.array(run["counts"]), options.plot)


if __name__ == "__main__":
    main()
