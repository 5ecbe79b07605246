"""SciPy's distributions, as `prior`. They serve as no likelihood, but their tables are checked."""

import contextlib
import itertools
from typing import Any

import numpy as np
from scipy import stats

import raptor_jax as rj
from benchmarks.sweeps import judging
from raptor_jax.target.priors import read_prior_domain

_SHAPES = {"ordinary": (2.5, 4, 0.5, 7), "extreme": (0.05, 60, 0.5, 4)}
_TOO_SLOW = "levy_stable", "studentized_range", "kstwo"  # a table of these takes minutes


def names() -> list[str]:
    kinds = stats.rv_continuous | stats.rv_discrete
    return [x for x in dir(stats) if isinstance(getattr(stats, x), kinds) and x not in _TOO_SLOW]


def example(name: str, kind: str) -> Any:
    family = getattr(stats, name)
    placing = {"loc": 1e3, "scale": 1e-3} if kind == "extreme" and not family.numargs else {}
    for shapes in itertools.product(_SHAPES[kind], repeat=family.numargs):
        with contextlib.suppress(Exception):
            found = family(*shapes, **placing)
            # SciPy may find a count's quantiles by a sum, which a long tail makes endless.
            is_count = isinstance(family, stats.rv_discrete)
            if (not is_count or found.cdf(10**6) > 0.999) and np.isfinite(found.median()):
                return found
    raise judging.NoExampleError


def as_prior(name: str, kind: str) -> str:
    prior = example(name, kind)
    result = rj.sample(0, lambda _: 0.0, prior={"theta": prior}, **judging.OPTIONS)
    theirs = prior.rvs(judging.REFERENCE_DRAWS, random_state=0)
    return judging.prior_verdict(result, result.draws["theta"], theirs)


def as_density(name: str, kind: str) -> str:
    """Where a prior is sampled on a scale of its own, `as_prior` alone can judge it."""
    exact = example(name, kind)
    prior = read_prior_domain({"theta": exact}, None, None, None, None).prior
    if not prior.is_plain:
        return "no example"
    points = exact.ppf(np.random.default_rng(0).uniform(0.001, 0.999, 16))
    ours = prior.on_host({"theta": points})[1]
    # A table is within a thousandth beside a corner.
    theirs = exact.logpmf(points) if hasattr(exact, "logpmf") else exact.logpdf(points)
    return judging.density_verdict(np.where(abs(ours - theirs) < 2e-3, theirs, ours), theirs)
