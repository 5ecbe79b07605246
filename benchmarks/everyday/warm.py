"""A warm start on all of a posterior's data, from a fit to the first nine tenths of its rows.

Calls are those of warm-up, beside a cold run's on the same data. The draws are judged as in
`benchmarks.everyday`.
"""

import warnings

import jax
import numpy as np

from benchmarks import workers
from benchmarks.everyday.posteriors import MODELS, data_of
from benchmarks.everyday.references import answer
from benchmarks.tables import failures, table
from raptor_jax.interop.numpyro import sample_model

POSTERIORS = [
    *(
        "radon_mn-radon_variable_intercept_centered",
        "radon_mn-radon_variable_intercept_noncentered",
    ),
    *("nes1992-nes", "earnings-logearn_interaction", "wells_data-wells_interaction_model"),
    "normal_2-normal_mixture",
]


def measure(name: str) -> workers.Row:
    warnings.simplefilter("ignore")
    data = data_of(name)
    rows = np.random.default_rng(0).permutation(data["N"])[: 9 * data["N"] // 10]
    fewer = {k: x[rows] if np.shape(x)[:1] == (data["N"],) else x for k, x in data.items()}
    brief = {"num_draws": 128, "progress": False}
    old = sample_model(0, MODELS[name], fewer | {"N": len(rows)}, **brief)
    cold = sample_model(1, MODELS[name], data, **brief)
    warm = sample_model(1, MODELS[name], data, warm_start=old, progress=False)
    reference, calls = answer(name), [x._fit.earlier.frozen.cost for x in (warm, cold)]
    errors = reference.cdf_errors(jax.device_get(warm.draws | warm.aux))
    (ours, error), (theirs, other) = warm.log_evidence(), cold.log_evidence()
    return {
        "carried": "was carried over" in repr(warm),
        "calls": float(calls[0]),
        "share": float(calls[0] / calls[1]),
        "cdf_error": max(errors.values()),
        "limit": reference.limit,
        "gap": float((ours - theirs) / np.hypot(error, other)),
        "warned": bool(warm.warnings),
    }


def main(argv: list[str] | None = None) -> None:
    options = workers.parser_for("everyday.warm", __doc__).parse_args(argv)
    tasks = [{"name": name, "precision": "float64"} for name in POSTERIORS]
    rows = workers.run_tasks("benchmarks.everyday.warm", tasks, options)
    header = ["posterior", "carried over", "calls", "share of a cold run's", "CDF error", "limit"]
    header += ["log Z less the cold run's, in errors", "warned"]
    names = "name", "carried", "calls", "share", "cdf_error", "limit", "gap", "warned"
    lines = ([row[name] for name in names] for row in rows if "failure" not in row)
    print(table("Warm starts", header, lines) + failures(rows, ["name"]), end="")


if __name__ == "__main__":
    main()
