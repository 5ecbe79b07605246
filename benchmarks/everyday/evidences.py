"""Exact evidences of the posteriors that are linear and Gaussian once their scales are given."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import special, stats

from benchmarks.everyday.hierarchies import Data
from benchmarks.everyday.posteriors import data_of
from benchmarks.quadrature import linear_evidence, over_scales


def _over_scales(logdensity: Callable[..., float], count: int) -> float:
    return float(special.logsumexp(over_scales(logdensity, count)[1]))


def _schools(data: Data) -> float:
    rows = np.column_stack([np.ones(8), np.eye(8)]) / data["sigma"][:, None]
    given = linear_evidence(rows, data["y"] / data["sigma"])

    def logdensity(tau: float) -> float:
        return given(np.array([5] + [tau] * 8), 1) + stats.halfcauchy.logpdf(tau, scale=5)

    return _over_scales(logdensity, 1) - np.log(data["sigma"]).sum()


def _radon(data: Data, has_slopes: bool = False, has_uranium: bool = False) -> float:
    floor, counties = data["floor_measure"], np.eye(data["J"])[data["county_idx"] - 1]
    fixed = [1 + 0 * floor, floor, *[data["log_uppm"]] * has_uranium]
    blocks = [counties, counties * floor[:, None]] if has_slopes else [counties]
    given = linear_evidence(np.column_stack([*fixed, *blocks]), data["log_radon"])

    def logdensity(noise: float, *scales: float) -> float:
        all_scales = np.append([10] * len(fixed), np.repeat(scales, data["J"]))
        return given(all_scales, noise) + stats.halfnorm.logpdf([noise, *scales]).sum()

    return _over_scales(logdensity, 1 + len(blocks))


def _regression(data: Data) -> float:
    given, prior = linear_evidence(data["X"], data["y"]), stats.halfnorm(scale=10)
    return _over_scales(lambda noise: given(np.full(5, 10.0), noise) + prior.logpdf(noise), 1)


def _earnings(data: Data) -> float:
    height, male = data["height"], data["male"]
    rows = np.column_stack([1 + 0 * male, height, male, height * male]).astype(float)
    given = linear_evidence(rows, np.log(data["earn"]))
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
