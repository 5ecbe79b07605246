"""Peak memory of `sample_model` beside `rj.sample`, on a logistic regression with many rows.

Each has its own process. Both run 128 chains through a short warm-up and one chunk of draws, since
the peak comes from the width of a step, and not from the number of steps.
"""

import warnings
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro import distributions

import raptor_jax as rj
from benchmarks.growth import peak_bytes
from benchmarks.measures import timed
from benchmarks.tables import failures, table
from benchmarks.workers import Row, parser_for, run_tasks
from raptor_jax.interop.numpyro import sample_model

OPTIONS: dict[str, Any] = {"num_draws": 16, "effort": 0.02, "progress": False}
DIMENSION = 3


def model(design: jax.Array, outcomes: jax.Array) -> None:
    beta = numpyro.sample("beta", distributions.Normal().expand([DIMENSION]))
    with numpyro.plate("rows", len(design)):
        numpyro.sample("outcomes", distributions.BernoulliLogits(design @ beta), obs=outcomes)


def logdensity_fn(beta: jax.Array, design: jax.Array, outcomes: jax.Array) -> jax.Array:
    return jax.nn.log_sigmoid((2 * outcomes - 1) * (design @ beta)).sum() - beta @ beta / 2


def measure(function: str, rows: int) -> Row:
    warnings.simplefilter("ignore", rj.SamplingWarning)
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, DIMENSION))
    data = design, (rng.logistic(size=rows) < design.sum(1)).astype(float)
    if function == "sample":
        _, seconds = timed(rj.sample, 0, logdensity_fn, np.zeros(DIMENSION), args=data, **OPTIONS)
    else:
        _, seconds = timed(sample_model, 0, model, *data, **OPTIONS)
    return {"peak": peak_bytes(), "seconds": seconds}


def main(argv: list[str] | None = None) -> None:
    parser = parser_for("memory", __doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    options = parser.parse_args(argv)
    common = {"rows": options.rows, "precision": "float32"}
    tasks = [{"function": name} | common for name in ("sample", "sample_model")]
    runs = run_tasks("benchmarks.memory", tasks, options)
    rows = (
        [
            run["function"],
            run["peak"] / 1e6,
            run["peak"] / runs[0].get("peak", np.nan),
            run["seconds"],
        ]
        for run in runs
        if "failure" not in run
    )
    header = ["function", "peak, MB", "as a multiple of sample's", "seconds"]
    print(table(f"{options.rows:,} rows", header, rows) + failures(runs, ["function"]), end="")


if __name__ == "__main__":
    main()
