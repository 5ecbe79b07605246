"""A reported table of modes, and each draw's reported mode, against the true ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.measures import Answers, z_scores


class Reported(NamedTuple):
    """The columns of `result.modes()`, and `result.mode` for the pooled draws."""

    weights: np.ndarray
    errors: np.ndarray
    means: np.ndarray
    mode: np.ndarray


class Comparison(NamedTuple):
    """How a table differs from the truth.

    Attributes:
        count: the number of true modes.
        z: for each row, its weight's offset in its own standard errors. A row that no true mode
            is left for should weigh nothing. The only row of a one-mode target is no test.
        lost: the number of true modes with no row.
        mislabelled: the share of draws that are not in the row of their true mode.
        worst_mean: the largest offset of a row's mean, over rows and coordinates, in deviations of
            that mode. None if the true means are unknown.
    """

    count: int
    z: list[float]
    lost: int
    mislabelled: float
    worst_mean: float | None


def compare(
    reported: Reported,
    values: np.ndarray,
    labels: np.ndarray,
    answers: Answers,
    groupings: Sequence[Sequence[int]],
) -> Comparison:
    """Pair rows with true modes, one to one, so that the most draws agree.

    Args:
        values: the draws, (draw, q).
        labels: each draw's true label.
        groupings: as in `Case`. The one nearest to the reported count is used.
    """
    num_rows = len(reported.weights)
    grouping = np.asarray(min(groupings, key=lambda modes: abs(max(modes) + 1 - num_rows)))
    label_weights = np.ones(1) if answers.mode_weights is None else answers.mode_weights
    weights, true_mode = np.bincount(grouping, label_weights), grouping[labels]

    shared = np.zeros((num_rows, len(weights)))
    is_listed = (reported.mode >= 0) & (reported.mode < num_rows)
    np.add.at(shared, (reported.mode[is_listed], true_mode[is_listed]), 1)
    rows, modes = linear_sum_assignment(shared, maximize=True)
    is_pair = shared[rows, modes] > 0
    rows, modes = rows[is_pair], modes[is_pair]

    expected = np.zeros(num_rows)
    expected[rows] = weights[modes]
    z = z_scores(reported.weights - expected, reported.errors).tolist()

    offsets = []
    if len(weights) == 1 or answers.mode_means is not None:
        for row, mode in zip(rows, modes, strict=True):
            mean, members = answers.mean, grouping == mode
            if len(weights) > 1:
                mean = label_weights[members] @ answers.mode_means[members] / weights[mode]
            deviation = values[true_mode == mode].std(axis=0)
            offsets.append(np.abs(z_scores(reported.means[row] - mean, deviation)).max())
    return Comparison(
        count=len(weights),
        z=[] if num_rows == len(weights) == 1 else z,
        lost=len(weights) - len(modes),
        mislabelled=float(1 - shared[rows, modes].sum() / len(labels)),
        worst_mean=float(np.max(offsets)) if offsets else None,
    )
