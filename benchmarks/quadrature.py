"""Exact answers for models that are linear and Gaussian once their few scales are given."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

_NODES = 15  # along each scale; twice as many change no digit that is shown


def linear_evidence(rows: np.ndarray, y: np.ndarray) -> Callable[[np.ndarray, float], float]:
    """The log evidence of y ~ N(rows b, noise), for b ~ N(0, scales). An infinite scale is flat."""
    gram, pull = rows.T @ rows, rows.T @ y

    def given(scales: np.ndarray, noise: float) -> float:
        root = linalg.cholesky(gram / noise**2 + np.diag(scales**-2.0), lower=True)
        whitened = linalg.solve_triangular(root, pull / noise**2, lower=True)
        volume = np.log(np.where(np.isinf(scales), (2 * np.pi) ** -0.5, scales) * np.diag(root))
        misfit = y @ y / noise**2 - whitened @ whitened
        return -(misfit + len(y) * np.log(2 * np.pi * noise**2)) / 2 - volume.sum()

    return given


def over_scales(logdensity: Callable[..., float], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in the logs of `count` scales, and the log of each one's term in the integral.

    It is the trapezoid rule, on a grid that widens in the tails.
    """

    def of_logs(logs: np.ndarray) -> float:
        return logdensity(*np.exp(logs)) + logs.sum()

    top = optimize.minimize(lambda x: -of_logs(x), np.zeros(count), method="Nelder-Mead").x
    steps = 0.01 * np.eye(count)
    widths = 0.01 / np.sqrt([2 * of_logs(top) - of_logs(top + x) - of_logs(top - x) for x in steps])
    nodes, spacing = np.linspace(-3.5, 3.5, _NODES if count > 1 else 10 * _NODES, retstep=True)
    grid = np.array(list(itertools.product(nodes, repeat=count)))
    logs, volumes = top + widths * np.sinh(grid), np.log(widths * spacing * np.cosh(grid)).sum(1)
    return logs, np.array([of_logs(point) for point in logs]) + volumes
