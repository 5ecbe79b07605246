"""The errors and efficiencies that the benchmarks report.

They are written in NumPy float64 and take weighted draws, so that every sampler is scored alike.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

LEVELS = np.arange(1, 20) / 20


class Answers(NamedTuple):
    """What the draws should show: each quantity's moments, and the rest where it is known.

    Attributes:
        log_evidence_error: the standard error of `log_evidence`, if that is an estimate.
        quantiles: each quantity's, at `LEVELS`: (level, quantity).
        mode_means: (label, quantity).
        mean_error: the standard error of `mean`, in deviations, if that is an estimate.
        upper_shares: the probability that each quantity is above zero.
    """

    mean: np.ndarray
    deviation: np.ndarray
    mode_weights: np.ndarray | None = None
    log_evidence: float | None = None
    log_evidence_error: float = 0.0
    quantiles: np.ndarray | None = None
    mode_means: np.ndarray | None = None
    mean_error: float = 0.0
    upper_shares: np.ndarray | None = None


def timed(call: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """The output of a call, and the seconds until it was ready."""
    start = time.perf_counter()
    output = jax.block_until_ready(call(*args, **kwargs))
    return output, time.perf_counter() - start


def estimates(
    values: np.ndarray, labels: np.ndarray | None, weights: np.ndarray | None = None
) -> dict[str, Any]:
    """The means and deviations of `values`, (draw, quantity), and the share of each label."""
    weights = np.ones(len(values)) if weights is None else np.asarray(weights, np.float64)
    weights = weights / weights.sum()
    means = weights @ values
    return {
        "means": means,
        "deviations": np.sqrt(weights @ (values - means) ** 2),
        "shares": None if labels is None else np.bincount(labels, weights),
    }


def errors(found: dict[str, Any], answers: Answers) -> dict[str, float]:
    """How far `estimates` lie from the answers. An error that cannot be known is left out.

    weight: the total variation between the modes' weights and their shares of the draws.
    mean: the root mean square, over quantities, of the mean's error in deviations.
    worst_mean: the largest of those.
    deviation: the largest relative error of a deviation.
    """
    offsets = (found["means"] - answers.mean) / answers.deviation
    measured = {
        "mean": root_mean_square(offsets),
        "worst_mean": float(np.abs(offsets).max()),
        "deviation": float(np.abs(found["deviations"] / answers.deviation - 1).max()),
    }
    if answers.mode_weights is not None:
        shares = np.pad(found["shares"], (0, len(answers.mode_weights) - len(found["shares"])))
        measured["weight"] = float(np.abs(shares - answers.mode_weights).sum() / 2)
    return measured


def cdf_error(values: np.ndarray, quantiles: np.ndarray) -> float:
    """The largest gap between a level and the share of `values` below its quantile."""
    shares = np.array([np.mean(values < row, axis=0) for row in quantiles])
    return float(np.abs(shares - LEVELS[:, None]).max())


def z_scores(offsets: ArrayLike, standard_errors: ArrayLike) -> np.ndarray:
    """Offsets in standard errors: infinite if a wrong figure claims to be exact."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.equal(offsets, 0), 0.0, np.divide(offsets, standard_errors))


def root_mean_square(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def geometric_mean(values: ArrayLike) -> float:
    return float(np.exp(np.mean(np.log(values))))


def spread(means: Sequence[ArrayLike], deviation: np.ndarray) -> float:
    """The mean error that the variance between seeds' `means` implies; NaN for a single seed.

    It is free of any error in the reference, and blind to a bias that the seeds share.
    """
    if len(means) < 2:
        return np.nan
    return root_mean_square(np.std(means, axis=0, ddof=1) / deviation)


def efficiency(mean_error: float, seconds: float) -> float:
    """Roughly, independent draws a second."""
    return 1 / (mean_error**2 * seconds)


def covered_weights(
    reported: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    standard_errors: np.ndarray,
    true_weights: np.ndarray,
) -> list[bool]:
    """For each mode, whether its reported weight is within two standard errors of the truth.

    A reported mode and a true label belong together if they share a tenth of the smaller one's
    draws. Either may so be a union of several of the other; the errors of a union add in
    quadrature. A label with no draws is a miss. A lone mode of weight one is no test, nor is a
    reported mode with no draws, as a light mode's symmetric copy can be.

    Args:
        reported: each draw's index into `weights` and `standard_errors`.
        labels: each draw's index into `true_weights`.
    """
    count = len(weights)
    shared = np.zeros((count, len(true_weights)))
    np.add.at(shared, (reported, labels), 1)
    smaller = np.minimum.outer(shared.sum(axis=1), shared.sum(axis=0))
    links = np.zeros((sum(shared.shape),) * 2, bool)
    links[:count, count:] = shared > smaller / 10
    num_groups, groups = connected_components(links, directed=False)
    found = np.bincount(groups[:count], weights, num_groups)
    variances = np.bincount(groups[:count], np.square(standard_errors), num_groups)
    truth = np.bincount(groups[count:], true_weights, num_groups)
    is_covered = (np.abs(found - truth) <= 2 * np.sqrt(variances))[np.unique(groups[count:])]
    return is_covered.tolist() if len(is_covered) > 1 else []
