"""Sums over the allocations of points to normal components, under conjugate priors.

Weights, and each row of a transition matrix, are Dirichlet(CONCENTRATION). A variance is inverse
gamma(SHAPE, SCALE), and a mean is normal about zero with that variance over STRENGTH.
"""

import numpy as np
from scipy import special

CONCENTRATION, SHAPE, SCALE, STRENGTH = 1.0, 3.0, 2.0, 0.005


def log_marginal(count: np.ndarray, total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Of the points in one component, from their sums."""
    rate, shape = SCALE + (squares - total**2 / (STRENGTH + count)) / 2, SHAPE + count / 2
    constant = SHAPE * np.log(SCALE) - special.gammaln(SHAPE) - count / 2 * np.log(2 * np.pi)
    return constant + special.gammaln(shape) - shape * np.log(rate) - np.log1p(count / STRENGTH) / 2


def exact_log_z(data: np.ndarray, size: int) -> float:
    """For a mixture and up to about 13 points: each component in turn takes a subset."""
    members = (np.arange(2 ** len(data))[:, None] >> np.arange(len(data))) & 1
    counts = members.sum(1)
    logs = log_marginal(counts, members @ data, members @ data**2)
    terms = np.exp(logs + special.gammaln(CONCENTRATION + counts) - special.gammaln(CONCENTRATION))
    old, new = np.zeros((2, 1), int)
    for bit in 1 << np.arange(len(data)):
        old, new = np.concatenate([old, old + bit, old]), np.concatenate([new, new, new + bit])
    sums = terms
    for _ in range(size - 1):
        sums = np.bincount(old + new, sums[old] * terms[new])
    total = size * CONCENTRATION
    return float(np.log(sums[-1]) + special.gammaln(total) - special.gammaln(total + len(data)))


def filtered(
    data: np.ndarray, size: int, is_chain: bool, places: np.ndarray, seed: int, count: int = 40_000
) -> tuple[float, np.ndarray]:
    """log Z by a particle filter over the allocations (Fearnhead, 2004), for any number of points.

    Also gives the distribution function of one more point at `places`. A chain starts in any state
    with equal chances.
    """
    rng, log_z, rows = np.random.default_rng(seed), 0.0, np.arange(count)
    sums, last = np.zeros((3, count, size)), np.zeros(count, int)
    moves = np.full((count, size if is_chain else 1, size), CONCENTRATION)
    for index, point in enumerate(data if is_chain else rng.permutation(data)):
        step = point ** np.arange(3)
        chances = moves[rows, last] / moves[rows, last].sum(1, keepdims=True)
        weights = chances * np.exp(
            log_marginal(*(sums + step[:, None, None])) - log_marginal(*sums)
        )
        log_z += np.log(weights.sum() / count)
        chosen = np.searchsorted(
            weights.cumsum() / weights.sum(), (rows + rng.random(count)) / count
        )
        parents, labels = np.divmod(np.minimum(chosen, weights.size - 1), size)
        sums, moves, last = sums[:, parents], moves[parents], last[parents]
        sums[:, rows, labels] += step[:, None]
        moves[rows, last, labels] += index > 0 or not is_chain
        last = labels if is_chain else last
    (number, total, squares), chances = sums[:, ::8], moves[rows, last][::8]
    strength, shape = STRENGTH + number, SHAPE + number / 2
    scales = np.sqrt((SCALE + (squares - total**2 / strength) / 2) / shape * (1 + 1 / strength))
    levels = special.stdtr(2 * shape, (places[:, None, None] - total / strength) / scales)
    return log_z, (levels * chances / chances.sum(1, keepdims=True)).sum(2).mean(1)
