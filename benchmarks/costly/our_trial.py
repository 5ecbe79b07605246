"""`rj.sample` on one target at one budget, for several seeds: the work of one process."""

import numpy as np

import raptor_jax as rj
from benchmarks import measures
from benchmarks.case import Case
from benchmarks.costly.likelihoods import Likelihood, case_of
from benchmarks.judging import assess, quietly
from benchmarks.workers import Row

OWN_ERRORS = 4
"""A figure that is off by more than so many of its stated errors is wrong."""


def measure(target: str, budget: int, seeds: list[int]) -> Row:
    """The family "generated" takes its member from each seed, if it has at most 10 dimensions."""
    runs, known = [], {}
    for seed in seeds:
        name = f"{target}:{seed}" if target == "generated" else target
        if name not in known:
            case = case_of(name)
            known = {name: (case, Likelihood(case))}
        case, likelihood = known[name]
        if len(case.answers().mean) <= 10:
            runs.append(judge(case, likelihood, seed, budget) | {"seed": seed})
    return {"runs": runs}


def judge(case: Case, likelihood: Likelihood, seed: int, budget: int) -> Row:
    likelihood.num_calls, likelihood.seconds = 0, 0.0
    boxed = case._replace(logdensity_fn=rj.black_box(likelihood, vectorized=True), args=())
    result, seconds = quietly(boxed, seed, {"max_evaluations": budget})
    run, answers, found = assess(case, result), case.answers(), result._mixing
    offsets = abs(found.mean - answers.mean)
    z = measures.z_scores(offsets, np.hypot(found.error, answers.mean_error * answers.deviation))
    if case.periodic is not None:
        z = z[~case.periodic]  # their reported means are unrolled, and the answers are not
    worst = max(z.max(), run["errors"]["evidence_z"], run["errors"].get("weight_z", 0))
    return {
        **{name: run[name] for name in ("errors", "warnings", "modes")},
        "z": run["z"] | {"means": z},
        "is_wrong": bool(worst > OWN_ERRORS),
        "calls": likelihood.num_calls,
        "overhead": (seconds - likelihood.seconds) / likelihood.num_calls,
    }
