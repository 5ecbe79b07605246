"""Symmetries, integers and published evidences, at the defaults and in float64.

Seconds are CPU time in a new process, compilation included. A run is right with log Z within 0.05
and the draws within 0.02, each beyond three of the answer's own errors.

The peers, which must be installed, run at their defaults on the planets alone.
"""

import collections
import functools
import itertools
import time
import warnings
from collections.abc import Callable

import numpy as np

import raptor_jax as rj
from benchmarks import workers
from benchmarks.costly.likelihoods import Likelihood
from benchmarks.costly.peers import MOST_DYNESTY_CALLS, PEERS
from benchmarks.structure import discrete, factors, mixtures, periods, planets
from benchmarks.structure.problem import Problem
from benchmarks.tables import failures, table


def _mixture(model: str, size: int, *data: float) -> Callable[[], Problem]:
    return lambda: mixtures.problem(model, size, mixtures.clusters(*data))


PROBLEMS: dict[str, Callable[[], Problem]] = {
    **{f"mixture_{k}_small": _mixture("mixture", k, 12, 3, 5) for k in (2, 4, 7)},
    **{f"mixture_{k}_apart": _mixture("mixture", k, 100, k, 6) for k in (3, 5, 10)},
    **{f"mixture_{k}_overlapping": _mixture("mixture", k, 100, k, 2.5) for k in (2, 4)},
    "mixture_4_overfitted": _mixture("mixture", 4, 100, 3, 6),
    **{f"chain_{k}": _mixture("chain", k, 100, k, 6, 4) for k in (2, 3, 5)},
    "labels_100": _mixture("labelled", 2, 100, 2, 4),
    **{f"change_points_{k}": functools.partial(discrete.change_points, k) for k in (1, 2)},
    "binomial_size": discrete.binomial_size,
    "model_choice": discrete.model_choice,
    "spike_and_slab_30": discrete.spike_and_slab,
    "unknown_period": periods.unknown_period,
    **{
        f"factors_{k}{'_free' * is_free}": functools.partial(factors.problem, k, is_free)
        for k, is_free in itertools.product((1, 2, 3), (False, True))
    },
    **{
        f"planets_{k}_{prior}_set_{n}": functools.partial(planets.problem, k, prior == "broad", n)
        for k, prior, n in itertools.product(range(4), ("narrow", "broad"), (1, 2, 3))
        if k or prior == "narrow"
    },
}


def measure(name: str, seed: int, sampler: str) -> workers.Row:
    return _ours(name, seed) if sampler == "raptor_jax" else _theirs(name, seed, sampler)


def _theirs(name: str, seed: int, sampler: str) -> workers.Row:
    problem, began = PROBLEMS[name](), time.process_time()
    likelihood = Likelihood(problem.cube)
    found = PEERS[sampler](problem.cube, likelihood, seed)
    is_cut = sampler == "dynesty" and likelihood.num_calls >= MOST_DYNESTY_CALLS
    return {
        "seconds": time.process_time() - began,
        "calls": likelihood.num_calls,
        "evidence": [found.log_evidence, found.error],
        "answer": list(map(float, problem.answer()[:2])),
        "distance": np.nan,
        "warnings": ["It was stopped at its cap on calls."] * is_cut,
    }


def _ours(name: str, seed: int) -> workers.Row:
    warnings.simplefilter("ignore", rj.SamplingWarning)
    problem, began = PROBLEMS[name](), time.process_time()
    result = problem.sample(seed, progress=False)
    seconds, answer = time.process_time() - began, problem.answer()
    return {
        "seconds": seconds,
        "calls": result.num_evaluations,
        "evidence": list(map(float, result.log_evidence())),
        "answer": list(map(float, answer[:2])),
        "distance": answer.distance(result) if answer.distance else np.nan,
        "modes": len(result.folded().modes().weights),
        "symmetries": result.symmetries,
        "warnings": result.warnings,
    }


def _line(names: tuple[str, str], rows: list[workers.Row]) -> list:
    (values, errors), (exact, slack) = np.array([x["evidence"] for x in rows]).T, rows[0]["answer"]
    distances, seconds = (np.array([x[key] for x in rows]) for key in ("distance", "seconds"))
    is_right = (abs(values - exact) < 0.05 + 3 * slack) & ~(distances > 0.02)
    return [
        *names,
        "-" if np.isnan(exact) else f"{is_right.sum()}/{len(rows)}",
        sum(bool(row["warnings"]) for row in rows),
        ", ".join(f"{value:.3f}" for value in values),
        f"{errors.max():.3f}",
        "-" if np.isnan(exact) else f"{exact:.3f}" + f" ± {slack:.3f}" * bool(slack),
        "-" if np.isnan(distances).all() else f"{distances.max():.4f}",
        float(np.mean([row["calls"] for row in rows])) / 1e6,
        round(seconds.mean()),
    ]


def main(argv: list[str] | None = None) -> None:
    parser = workers.parser_for("structure", __doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS, metavar="NAME")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument(
        "--samplers", nargs="+", choices=["raptor_jax", *PEERS], default=["raptor_jax"]
    )
    options = parser.parse_args(argv)
    tasks = [
        {"name": name, "seed": seed, "sampler": sampler, "precision": "float64"}
        for seed, name in itertools.product(range(options.seeds), options.problems)
        for sampler in options.samplers
        if sampler == "raptor_jax" or name.startswith("planets")
    ]
    rows, groups = (
        workers.run_tasks("benchmarks.structure.__main__", tasks, options),
        collections.defaultdict(list),
    )
    for row in (row for row in rows if "failure" not in row):
        groups[row["name"], row["sampler"]].append(row)
    header = ["problem", "sampler", "right", "warned", "log Z", "error", "answer", "distance"]
    header += ["million calls", "s"]
    print(table("Structure", header, itertools.starmap(_line, groups.items())), end="")
    print(failures(rows, ["name", "sampler", "seed"]), end="")


if __name__ == "__main__":
    main()
