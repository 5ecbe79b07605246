"""Many data sets under one `jax.vmap` of `rj.sample`, beside a warm loop over them.

Each data set is ten noisy readings of s theta, where theta ~ N(m, 4 I) has three coordinates and
the sign s is unknown. The posterior is exactly two Gaussians, whose weights depend on the data.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import raptor_jax as rj
from benchmarks import measures
from benchmarks.case import pooled
from benchmarks.growth import peak_bytes
from benchmarks.measures import Answers, timed
from benchmarks.tables import failures, table
from benchmarks.workers import Row, parser_for, run_tasks
from raptor_jax.driver import traced

OPTIONS = {"num_chains": 32, "num_draws": 256, "num_components": 2}
NUM_READINGS, PRIOR_MEAN, PRIOR_VARIANCE = 10, np.full(3, 0.3), 4.0


def logdensity_fn(theta: jax.Array, readings: jax.Array) -> jax.Array:
    plus, minus = (-jnp.sum((readings - sign * theta[None]) ** 2) / 2 for sign in (1, -1))
    return jnp.logaddexp(plus, minus) - jnp.sum((theta - PRIOR_MEAN) ** 2) / (2 * PRIOR_VARIANCE)


def simulate(count: int) -> np.ndarray:
    """Readings, (data set, reading, 3), of thetas about one of length 3: the modes lie far apart.

    The thetas differ by about two posterior deviations in each coordinate.
    """
    rng = np.random.default_rng(0)
    thetas = np.array([2.0, -2.0, 1.0]) + 0.5 * rng.normal(size=(count, 1, 3))
    return thetas + rng.normal(size=(count, NUM_READINGS, 3))


def errors(draws: np.ndarray, readings: np.ndarray) -> dict[str, float]:
    precision, total = NUM_READINGS + 1 / PRIOR_VARIANCE, readings.sum(axis=0)
    centres = (np.stack([total, -total]) + PRIOR_MEAN / PRIOR_VARIANCE) / precision
    weights = special.softmax(precision * (centres**2).sum(axis=1) / 2)
    mean = weights @ centres
    deviation = np.sqrt(1 / precision + weights @ (centres - mean) ** 2)
    found = measures.estimates(draws, (draws @ total < 0).astype(int))
    return measures.errors(found, Answers(mean, deviation, weights))


def measure(method: str, count: int) -> Row:
    warnings.simplefilter("ignore", rj.SamplingWarning)
    data, upper = simulate(count), np.full(3, 8.0)

    options = {"bounds": (-upper, upper), "progress": False, **OPTIONS}

    def fit(key: jax.Array, readings: jax.Array) -> jax.Array:
        return rj.sample(key, logdensity_fn, args=(readings,), **options).draws

    def loop(keys: jax.Array, data: np.ndarray) -> list:
        return [fit(key, readings) for key, readings in zip(keys, data, strict=True)]

    if method == "side_by_side":  # as on an accelerator
        traced.is_on_cpu = lambda: False
    is_jitted = "jit" in method or method == "side_by_side"
    fit_all = loop if method == "loop" else jax.jit(jax.vmap(fit)) if is_jitted else jax.vmap(fit)
    first_keys, keys = jax.random.split(jax.random.key(0), (2, count))
    cold = timed(fit_all, first_keys, data)[1]
    draws, warm = timed(fit_all, keys, data)
    each = [errors(pooled(one), data[i]) for i, one in enumerate(jax.device_get(draws))]
    found = {f"{name}_errors": [error[name] for error in each] for name in ("weight", "mean")}
    if method == "side_by_side":
        memory = fit_all.lower(keys, data).compile().memory_analysis()
        found["megabytes"] = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / count / 1e6
    return {"cold": cold, "warm": warm, "peak": peak_bytes() / 1e6, **found}


def main(argv: list[str] | None = None) -> None:
    parser = parser_for("batching", __doc__)
    parser.add_argument("--count", type=int, default=256, help="the number of data sets")
    parser.add_argument("--precision", choices=["float32", "float64"], default="float64")
    methods = ["loop", "vmap", "jit_vmap", "side_by_side"]
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods[:-1])
    options = parser.parse_args(argv)
    shared = {"count": options.count, "precision": options.precision}
    tasks = [{"method": method, **shared} for method in options.methods]
    rows = run_tasks("benchmarks.batching", tasks, options)
    header = [
        "method",
        "cold s",
        "warm s",
        "compiling s",
        "cold, over the loop's",
        "warm, likewise",
    ]
    header += ["weight error", "worst", "mean error", "worst", "MB a fit", "peak MB"]
    lines = (
        [
            *(row[name] for name in ("method", "cold", "warm")),
            row["cold"] - row["warm"],
            row["cold"] / rows[0].get("cold", np.nan),
            row["warm"] / rows[0].get("warm", np.nan),
            *(reduce(row["weight_errors"]) for reduce in (np.mean, np.max)),
            *(reduce(row["mean_errors"]) for reduce in (measures.root_mean_square, np.max)),
            row.get("megabytes"),
            row["peak"],
        ]
        for row in rows
        if "failure" not in row
    )
    setting = ", ".join(f"{name}={value}" for name, value in OPTIONS.items())
    title = f"{options.count} data sets on one core, {options.precision}, {setting}"
    print(table(title, header, lines) + failures(rows, ["method"]), end="")


if __name__ == "__main__":
    main()
