"""nautilus, pocoMC and dynesty at their defaults, with a uniform prior on the box.

Each is told which coordinates are periodic, and is imported only by the worker that runs it.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.case import Case
from benchmarks.costly.likelihoods import Likelihood

MOST_DYNESTY_CALLS = 2_000_000  # on thin ridges its uniform sampling would go on for hours


class Found(NamedTuple):
    """Weighted points, and the log of the marginal likelihood."""

    points: np.ndarray
    weights: np.ndarray
    log_evidence: float
    error: float = np.nan


def _periodic(case: Case) -> list[int] | None:
    return None if case.periodic is None else np.flatnonzero(case.periodic).tolist()


def run_nautilus(case: Case, likelihood: Likelihood, seed: int) -> Found:
    import nautilus

    lower, upper = case.bounds
    sampler = nautilus.Sampler(
        lambda unit: lower + unit * (upper - lower),
        likelihood,
        n_dim=len(lower),
        periodic=_periodic(case),
        vectorized=True,
        seed=seed,
    )
    sampler.run()
    points, log_weights, _ = sampler.posterior()
    return Found(points, np.exp(log_weights), sampler.log_z, sampler.n_eff**-0.5)


def run_pocomc(case: Case, likelihood: Likelihood, seed: int) -> Found:
    import pocomc

    sides = [stats.uniform(low, high - low) for low, high in zip(*case.bounds, strict=True)]
    sampler = pocomc.Sampler(
        pocomc.Prior(sides), likelihood, vectorize=True, periodic=_periodic(case), random_state=seed
    )
    sampler.run(progress=False)
    points, weights, *_ = sampler.posterior()
    return Found(points, weights, sampler.evidence()[0])


def run_dynesty(case: Case, likelihood: Likelihood, seed: int) -> Found:
    import dynesty

    lower, upper = case.bounds
    sampler = dynesty.DynamicNestedSampler(
        likelihood,
        lambda unit: lower + unit * (upper - lower),
        len(lower),
        periodic=_periodic(case),
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(print_progress=False, maxcall=MOST_DYNESTY_CALLS)
    results = sampler.results
    return Found(
        results.samples, results.importance_weights(), results.logz[-1], results.logzerr[-1]
    )


PEERS = {"nautilus": run_nautilus, "pocomc": run_pocomc, "dynesty": run_dynesty}
