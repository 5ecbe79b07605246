"""The loss-of-heterozygosity posterior."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import ArrayLike as Counts
from scipy import special

from raptor_jax.targets.checks import as_position
from raptor_jax.targets.quadrature import gauss_legendre
from raptor_jax.targets.target import Answers, Target


def loh(events: Counts, trials: Counts) -> Target:
    """The loss-of-heterozygosity posterior of Craiu and Di Narzo (arXiv:0903.5292, section 5).

        events ~ eta Binomial(trials, pi1) + (1 - eta) BetaBinomial(trials, pi2, gamma)

    The position is (eta, pi1, pi2, gamma), with a uniform prior on [0, 1]^3 x [-30, 30]; outside
    that box the log density is -inf. The beta-binomial has the shapes pi2 / omega and
    (1 - pi2) / omega, where omega = sigmoid(gamma) / 2. It is evaluated as a product of terms
    such as pi2 + j omega, because differences of log-gamma functions cancel to noise as gamma
    falls. Likelihood and prior are both normalised, so `log_evidence` is the marginal likelihood.

    Mode 0 is pi1 < 0.5 and mode 1 the rest. The exact answers come from Gauss-Legendre quadrature
    when first read. That takes about a second for forty observations of twenty trials each, and
    grows with up to the cube of their number.

    Args:
        events: the number of events in each observation, (n,).
        trials: the number of trials in each observation, (n,).

    Example:
        With one trial, an event is as likely as none.

        >>> round(math.exp(loh(events=[1], trials=[1]).log_evidence), 6)
        0.5
    """
    pairs, repeats = np.unique(_checked_counts(events, trials), axis=0, return_counts=True)
    hits, totals = pairs.T
    misses = totals - hits
    log_choose = special.gammaln(totals + 1) - special.gammaln(hits + 1)
    log_choose -= special.gammaln(misses + 1)
    constant = float(repeats @ log_choose - math.log(60))

    # All observations share the logs of pi2 + j omega, 1 - pi2 + j omega and 1 + j omega, so each
    # beta-binomial is a signed sum of some of them: one small matrix product, either way through.
    steps = [np.arange(counts.max()) for counts in (hits, misses, totals)]
    uses = [j < counts[:, None] for j, counts in zip(steps, (hits, misses, totals), strict=True)]
    signs = np.hstack([1.0 * uses[0], 1.0 * uses[1], -1.0 * uses[2]])
    lower, upper = np.array([0.0, 0, 0, -30]), np.array([1.0, 1, 1, 30])

    def logdensity_fn(position: ArrayLike) -> Array:
        x = as_position(position, 4)
        eta, pi1, pi2, gamma = x
        omega = jax.nn.sigmoid(gamma) / 2

        def fixed(values: np.ndarray) -> np.ndarray:
            return values.astype(x.dtype)

        def log(value: Array) -> Array:
            # Finite on the faces of the box, where a count of zero would otherwise give 0 * -inf.
            return jnp.log(jnp.maximum(value, jnp.finfo(x.dtype).tiny))

        factors = [
            base + omega * fixed(j) for base, j in zip((pi2, 1 - pi2, 1), steps, strict=True)
        ]
        spread = jnp.dot(fixed(signs), log(jnp.concatenate(factors)), precision="highest")
        binomial = fixed(hits) * log(pi1) + fixed(misses) * log(1 - pi1)
        each = jnp.logaddexp(log(eta) + binomial, log(1 - eta) + spread)
        inside = jnp.all((fixed(lower) <= x) & (x <= fixed(upper)))
        return jnp.where(inside, jnp.sum(fixed(repeats) * each) + constant, -jnp.inf)

    def mode_of(draws: ArrayLike) -> np.ndarray:
        return (np.asarray(draws)[..., 1] >= 0.5).astype(int)

    solve = partial(_integrate, hits, misses, repeats, constant)
    return Target(logdensity_fn, 4, (lower, upper), mode_of, _solve=solve)


def _checked_counts(events: Counts, trials: Counts) -> np.ndarray:
    """The rows (events, trials) as integers."""
    events, trials = np.asarray(events, dtype=float), np.asarray(trials, dtype=float)
    if events.ndim != 1 or events.shape != trials.shape or events.size == 0:
        raise ValueError(
            "events and trials must be vectors of one length, at least 1, but got shapes "
            f"{events.shape} and {trials.shape}. Give one of each per observation."
        )
    counts = np.column_stack([events, trials])
    whole = np.all(np.isfinite(counts) & (counts == np.floor(counts)), axis=1)
    bad = np.flatnonzero(~(whole & (events >= 0) & (events <= trials)))
    if bad.size:
        raise ValueError(
            "Counts must be whole numbers with 0 <= events <= trials, but the observation at "
            f"index {bad[0]} has {events[bad[0]]:g} events in {trials[bad[0]]:g} trials. "
            "Correct it, and check that events come first."
        )
    return counts.astype(int)


def _integrate(
    hits: np.ndarray, misses: np.ndarray, repeats: np.ndarray, constant: float
) -> Answers:
    """Weights, moments and evidence by a product rule over the box."""
    # The density is a polynomial in eta, so that rule is exact up to the second moment. Nodes for
    # pi1 and pi2 lie closer than the smallest deviation that so many trials can give them.
    num_nodes = 8 + math.ceil(1.3 * math.sqrt(repeats @ (hits + misses)))
    eta, eta_weights = gauss_legendre([0, 1], int(repeats.sum()) // 2 + 2)
    pi, pi_weights = gauss_legendre([0, 0.5, 1], num_nodes)
    gamma, gamma_weights = gauss_legendre([-30, -9, -3, 6, 30], max(14, num_nodes // 3))

    steps = special.expit(gamma)[None, :] / 2 * np.arange((hits + misses).max())[:, None]

    def log_products(base: np.ndarray, counts: np.ndarray) -> np.ndarray:
        sums = np.log(base[None, :, None] + steps[:, None, :]).cumsum(axis=0)
        return np.concatenate([np.zeros((1, *sums.shape[1:])), sums])[counts]

    # Axes: (observation, pi1) and (observation, pi2, gamma). Dividing both by each observation's
    # largest value keeps the sum of the two from underflowing where it matters.
    log_binomial = np.outer(hits, np.log(pi)) + np.outer(misses, np.log1p(-pi))
    log_spread = log_products(pi, hits) + log_products(1 - pi, misses)
    log_spread -= log_products(np.ones(1), hits + misses)
    shifts = log_binomial.max(axis=1)
    binomial = np.exp(log_binomial - shifts[:, None])
    spread = np.exp(log_spread - shifts[:, None, None]).reshape(len(hits), -1)

    # Sum out pi2 and gamma against (1, pi2, gamma, pi2^2, gamma^2) at each (eta, pi1).
    pi2, gamma = (grid.ravel() for grid in np.meshgrid(pi, gamma, indexing="ij"))
    powers = np.stack([np.ones_like(pi2), pi2, gamma, pi2**2, gamma**2])
    powers *= np.outer(pi_weights, gamma_weights).ravel()
    peaks, sums = np.empty((len(eta), len(pi))), np.empty((len(eta), len(pi), len(powers)))
    for i, j in np.ndindex(peaks.shape):
        mixed = eta[i] * binomial[:, j, None] + (1 - eta[i]) * spread
        log_likelihood = repeats @ np.log(mixed + np.finfo(float).tiny)
        peaks[i, j] = log_likelihood.max()
        sums[i, j] = powers @ np.exp(log_likelihood - peaks[i, j])
    sums *= (np.exp(peaks - peaks.max()) * np.outer(eta_weights, pi_weights))[..., None]

    mass = sums[..., 0]
    etas, pi1 = np.meshgrid(eta, pi, indexing="ij")
    first = np.stack([mass * etas, mass * pi1, sums[..., 1], sums[..., 2]], axis=-1)
    second = np.stack([mass * etas**2, mass * pi1**2, sums[..., 3], sums[..., 4]], axis=-1)
    mean = first.sum(axis=(0, 1)) / mass.sum()
    modes = (pi1 < 0.5, pi1 >= 0.5)
    return Answers(
        mean=mean,
        deviation=np.sqrt(second.sum(axis=(0, 1)) / mass.sum() - mean**2),
        log_evidence=float(np.log(mass.sum()) + peaks.max() + repeats @ shifts + constant),
        mode_weights=np.array([mass[mode].sum() for mode in modes]) / mass.sum(),
        mode_means=np.array([first[mode].sum(axis=0) / mass[mode].sum() for mode in modes]),
    )
