"""A budgeted run on a slow likelihood, with a pool of two processes and without.

The likelihood sleeps, so that the figure does not depend on how well two cores work together.
"""

import argparse
import multiprocessing
import time

import numpy as np
from scipy import stats

import raptor_jax as rj
from benchmarks.measures import timed

SECONDS, BUDGET, WORKERS = 0.01, 4000, 2


def log_likelihood(x: np.ndarray, seconds: float) -> float:
    time.sleep(seconds)
    return np.logaddexp(-2 * np.sum((x - 3) ** 2), -2 * np.sum((x + 3) ** 2))


def seconds_with(pool: object) -> float:
    """Of a second call, so that the workers have started and nothing is compiled."""
    boxed, prior = rj.black_box(log_likelihood, pool=pool), stats.uniform(-8, [16, 16])
    options = {"prior": prior, "max_evaluations": BUDGET, "progress": False}
    return [timed(rj.sample, 0, boxed, args=(wait,), **options)[1] for wait in (0.0, SECONDS)][1]


def main() -> None:
    argparse.ArgumentParser("python -m benchmarks.costly.pool", description=__doc__).parse_args()
    with multiprocessing.get_context("spawn").Pool(WORKERS) as pool:
        alone, pooled = seconds_with(None), seconds_with(pool)
    print(f"{alone:.1f} s alone, {pooled:.1f} s with {WORKERS} workers: {alone / pooled:.2f} times")


if __name__ == "__main__":
    main()
