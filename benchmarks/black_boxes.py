"""Two of the targets written again in plain NumPy, and given to `rj.black_box`."""

import numpy as np
from scipy import special

import raptor_jax as rj
from benchmarks.case import Case
from benchmarks.cases import CASES, loh_counts


def loh() -> Case:
    events, trials = loh_counts().astype(int)
    misses, steps = trials - events, np.arange(trials.max())
    constant = np.log(special.comb(trials, events)).sum() - np.log(60)

    def logdensity(positions: np.ndarray) -> np.ndarray:
        eta, pi1, pi2, gamma = positions.T[..., None]
        increments = special.expit(gamma) / 2 * steps

        def log_rising(base: np.ndarray | float, counts: np.ndarray) -> np.ndarray:
            return np.log(base + increments) @ (steps[:, None] < counts)

        spread = log_rising(pi2, events) + log_rising(1 - pi2, misses) - log_rising(1.0, trials)
        binomial = events * np.log(pi1) + misses * np.log1p(-pi1)
        return np.logaddexp(np.log(eta) + binomial, np.log1p(-eta) + spread).sum(axis=1) + constant

    return CASES["loh"]()._replace(logdensity_fn=rj.black_box(logdensity, vectorized=True))


def forty_modes() -> Case:
    means = np.random.default_rng(0).uniform(-40, 40, (40, 2))

    def logdensity(positions: np.ndarray) -> np.ndarray:
        squares = (positions[:, :1] - means[:, 0]) ** 2 + (positions[:, 1:] - means[:, 1]) ** 2
        return np.logaddexp.reduce(-2 * squares, axis=1) - np.log(40 * 2 * np.pi * 0.25)

    return CASES["forty_modes"]()._replace(logdensity_fn=rj.black_box(logdensity, vectorized=True))
