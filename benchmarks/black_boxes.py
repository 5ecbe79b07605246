"""Targets written in plain NumPy, and given to `rj.black_box`."""

import numpy as np
from scipy import special

import raptor_jax as rj
from benchmarks.case import Case
from benchmarks.cases import CASES, loh_counts
from benchmarks.measures import Answers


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


def funnel() -> Case:
    """With no gradient there is no burn-in, so the mixture must follow the neck."""

    def logdensity(positions: np.ndarray) -> np.ndarray:
        v, squares = positions[:, 0], (positions[:, 1:] ** 2).sum(1)
        return -(v**2) / 18 - squares * np.exp(-v) / 2 - 4.5 * v

    return CASES["funnel"]()._replace(logdensity_fn=rj.black_box(logdensity, vectorized=True))


def aliases() -> Case:
    """A sinusoid seen at nearly even times, so that three frequencies fit it.

    The position is (frequency, a, b) for a sin + b cos, with N(0, 2) on a and b. Those two
    integrate in closed form, which leaves a sum over the frequency for the answers.
    """
    rng, noise, scale = np.random.default_rng(0), 0.5, 2.0
    times = np.arange(24) + rng.normal(0, 0.012, 24)
    observed = np.sin(2 * np.pi * 0.3 * times + 1) + rng.normal(0, noise, 24)

    def waves(frequencies: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * frequencies[:, None] * times
        return np.stack([np.sin(angles), np.cos(angles)], -1)

    def logdensity(positions: np.ndarray) -> np.ndarray:
        predicted = (waves(positions[:, 0]) * positions[:, None, 1:]).sum(-1)
        misfit = (((observed - predicted) / noise) ** 2).sum(1)
        return -(misfit + ((positions[:, 1:] / scale) ** 2).sum(1)) / 2

    def mode_of(draws: np.ndarray) -> np.ndarray:
        return np.digitize(draws[..., 0], [0.5, 1.0])

    def answers() -> Answers:
        grid, spacing = np.linspace(0, 1.5, 30_001, retstep=True)
        design = waves(grid) / noise
        covariances = np.linalg.inv(design.mT @ design + np.eye(2) / scale**2)
        means = (covariances @ (design.mT @ observed / noise)[..., None])[..., 0]
        tops = np.column_stack([grid, means])
        logs = logdensity(tops) + np.log(2 * np.pi * spacing * np.linalg.det(covariances) ** 0.5)
        masses = special.softmax(logs)
        variances = np.column_stack([0 * grid, np.diagonal(covariances, axis1=1, axis2=2)])
        mean, weights = masses @ tops, np.bincount(mode_of(tops), masses)
        deviation = np.sqrt(masses @ (variances + (tops - mean) ** 2))
        return Answers(mean, deviation, weights, special.logsumexp(logs))

    bounds = np.array([0, -12, -12.0]), np.array([1.5, 12, 12.0])
    boxed = rj.black_box(logdensity, vectorized=True)
    return Case(boxed, answers, bounds=bounds, mode_of=mode_of, groupings=[range(3)])
