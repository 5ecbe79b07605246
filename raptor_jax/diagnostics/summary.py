"""The table of estimates and convergence diagnostics, from arviz-stats."""

from collections.abc import Iterable

import numpy as np

COLUMNS = ("mean", "sd", "q5", "median", "q95", "mcse_mean", "ess_bulk", "ess_tail", "r_hat")
_LEAST_LENGTH = 200  # of a row, for its autocorrelation; and the few draws left over do not matter


def summarize(parameters: Iterable[np.ndarray]) -> dict[str, np.ndarray]:
    """`COLUMNS` for arrays of shape (chain, draw), taken one at a time."""
    rows = np.array([_row(np.asarray(draws, np.float64)) for draws in parameters])
    return dict(zip(COLUMNS, rows.T, strict=True))


def as_chains(values: np.ndarray, most: int) -> np.ndarray:
    """Some of the draws, chain by chain, as rows of one length: neighbours stay neighbours."""
    count = min(max(len(values) // _LEAST_LENGTH, 1), most)
    return values[: len(values) // count * count].reshape(count, -1)


def _row(draws: np.ndarray) -> list[float]:
    from arviz_stats.base import array_stats  # takes a second to import

    row = [draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.5, 0.95])]
    if draws.shape[1] < 8 or not np.ptp(draws) > 0:
        return [*row, np.nan, np.nan, np.nan, np.nan]
    axes = {"chain_axis": 0, "draw_axis": 1}
    halves = draws if len(draws) > 1 else draws[:, : draws.size // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        rhat = array_stats.rhat(halves, **axes)
        if (np.ptp(draws, axis=1) == 0).any():  # a frozen chain has no effective size
            return [*row, np.nan, np.nan, np.nan, rhat]
        # Standardised, because arviz-stats takes draws on a tiny scale for constants.
        error = row[1] * array_stats.mcse((draws - row[0]) / row[1], **axes)
        ranks = (draws - row[2]) / max(row[4] - row[2], 1e-6 * row[1])
        bulk = array_stats.ess(ranks, method="bulk", **axes)
        tail = array_stats.ess(ranks, method="tail", prob=(0.05, 0.95), **axes)
    return [*row, error, bulk, tail, rhat]
