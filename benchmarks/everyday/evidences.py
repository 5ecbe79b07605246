"""Exact evidences of the posteriors that are linear and Gaussian once their scales are given."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize, special, stats

from benchmarks.everyday.hierarchies import Data
from benchmarks.everyday.posteriors import data_of

_NODES = 15  # along each scale; twice as many change no digit that is shown


def _linear(rows: np.ndarray, y: np.ndarray) -> Callable[[np.ndarray, float], float]:
    """The log evidence of y ~ N(rows b, noise), for b ~ N(0, scales). An infinite scale is flat."""
    gram, pull = rows.T @ rows, rows.T @ y

    def given(scales: np.ndarray, noise: float) -> float:
        root = linalg.cholesky(gram / noise**2 + np.diag(scales**-2.0), lower=True)
        whitened = linalg.solve_triangular(root, pull / noise**2, lower=True)
        volume = np.log(np.where(np.isinf(scales), (2 * np.pi) ** -0.5, scales) * np.diag(root))
        misfit = y @ y / noise**2 - whitened @ whitened
        return -(misfit + len(y) * np.log(2 * np.pi * noise**2)) / 2 - volume.sum()

    return given


def _over_scales(logdensity: Callable[..., float], count: int) -> float:
    """By the trapezoid rule, on a scale that stretches the tails of their logs."""

    def of_logs(logs: np.ndarray) -> float:
        return logdensity(*np.exp(logs)) + logs.sum()

    top = optimize.minimize(lambda x: -of_logs(x), np.zeros(count), method="Nelder-Mead").x
    steps = 0.01 * np.eye(count)
    widths = 0.01 / np.sqrt([2 * of_logs(top) - of_logs(top + x) - of_logs(top - x) for x in steps])
    nodes, spacing = np.linspace(-3.5, 3.5, _NODES if count > 1 else 10 * _NODES, retstep=True)
    terms = [
        of_logs(top + widths * np.sinh(point)) + np.log(widths * spacing * np.cosh(point)).sum()
        for point in itertools.product(nodes, repeat=count)
    ]
    return float(special.logsumexp(terms))


def _schools(data: Data) -> float:
    rows = np.column_stack([np.ones(8), np.eye(8)]) / data["sigma"][:, None]
    given = _linear(rows, data["y"] / data["sigma"])

    def logdensity(tau: float) -> float:
        return given(np.array([5] + [tau] * 8), 1) + stats.halfcauchy.logpdf(tau, scale=5)

    return _over_scales(logdensity, 1) - np.log(data["sigma"]).sum()


def _radon(data: Data, has_slopes: bool = False, has_uranium: bool = False) -> float:
    floor, counties = data["floor_measure"], np.eye(data["J"])[data["county_idx"] - 1]
    fixed = [1 + 0 * floor, floor, *[data["log_uppm"]] * has_uranium]
    blocks = [counties, counties * floor[:, None]] if has_slopes else [counties]
    given = _linear(np.column_stack([*fixed, *blocks]), data["log_radon"])

    def logdensity(noise: float, *scales: float) -> float:
        all_scales = np.append([10] * len(fixed), np.repeat(scales, data["J"]))
        return given(all_scales, noise) + stats.halfnorm.logpdf([noise, *scales]).sum()

    return _over_scales(logdensity, 1 + len(blocks))


def _regression(data: Data) -> float:
    given, prior = _linear(data["X"], data["y"]), stats.halfnorm(scale=10)
    return _over_scales(lambda noise: given(np.full(5, 10.0), noise) + prior.logpdf(noise), 1)


def _earnings(data: Data) -> float:
    height, male = data["height"], data["male"]
    rows = np.column_stack([1 + 0 * male, height, male, height * male]).astype(float)
    given = _linear(rows, np.log(data["earn"]))
    return _over_scales(lambda noise: given(np.full(4, np.inf), noise), 1)


_EXACT: dict[str, Callable[[Data], float]] = {
    "eight_schools_centered": _schools,
    "eight_schools_noncentered": _schools,
    "radon_variable_intercept_centered": _radon,
    "radon_variable_intercept_noncentered": _radon,
    "radon_variable_intercept_slope_centered": functools.partial(_radon, has_slopes=True),
    "radon_hierarchical_intercept_centered": functools.partial(_radon, has_uranium=True),
    "blr": _regression,
    "logearn_interaction": _earnings,
}


@functools.cache
def log_evidence(name: str) -> float | None:
    exact = _EXACT.get(name.split("-")[1])
    return exact and exact(data_of(name))
