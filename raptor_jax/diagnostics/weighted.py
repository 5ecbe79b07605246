"""Errors for weighted points, and equal draws from them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, count_labels, divide, resample
from raptor_jax.diagnostics.mixing import Mixing
from raptor_jax.space.periodic import unrolled

FAR_SHARE = 1e-3
"""The points at which their proposal is lowest are not near the draws."""

LEAST_SIZE = 10
"""Fewer effective points may not have reached the mass, and their spread bounds nothing."""

_BLOCKS = 4  # in each run: fewer would leave a lone component's error too uncertain
_LEAST_VARIANCE = 0.04  # of independent points': a few runs may agree by luck
_MISPLACED = 0.4  # of the mass about a border, since the mixture alone says where that runs
_UNSEEN_DISTANCE = 3.0  # in deviations: mass that no draw has met lies in some tail


class Runs(NamedTuple):
    """Each point's run of Sobol' points, its place there, and the run's length."""

    numbers: Int[Array, " n"]
    places: Int[Array, " n"]
    lengths: Int[Array, " n"]


class Quarters(NamedTuple):
    """Each point's quarter of its run, numbered over all runs, and the lengths of the runs."""

    cells: Int[Array, " n"]
    lengths: Int[Array, " run"]

    @classmethod
    def of(cls, runs: Runs) -> "Quarters":
        _, first, numbers = np.unique(runs.numbers, return_index=True, return_inverse=True)
        cells = _BLOCKS * numbers + _BLOCKS * runs.places // runs.lengths
        return cls(cells.astype(np.int32), runs.lengths[first])

    def error_of_sum(self, terms: Float[Array, " n"]) -> Array:
        """From the spread between the quarters of each run.

        A run is more even than its parts, so this errs on the high side, but far less than if the
        points were taken as independent.
        """
        cells, lengths = map(np.asarray, self)
        sums = count_labels(cells, _BLOCKS * len(lengths), terms).reshape(-1, _BLOCKS)
        sizes = np.diff(-(-lengths[:, None] * np.arange(_BLOCKS + 1) // _BLOCKS))
        means, parts = sums.sum(1) / lengths, np.minimum(lengths, _BLOCKS)
        spreads = ((sums - sizes * means[:, None]) ** 2).sum(1) * parts / np.maximum(parts - 1, 1)
        # A run's length is its share of the batch, rounded at random; a lone point has no spread.
        variance = (spreads + means**2 * np.where(lengths > 1, 1 / 6, 1)).sum()
        return np.sqrt(variance + _LEAST_VARIANCE * (terms**2).sum())


class Reliability(NamedTuple):
    """How far draws from weighted points can be trusted."""

    effective_size: Array
    """Kish's."""
    unseen: Array
    """As in `fit.budget.answer.Answer`."""
    cap: Array
    quarters: Any
    """The `Quarters` of each draw, unless the result was traced."""


def shares(
    quarters: Quarters, weights: Array, labels: Int[Array, " n"], unseen: Array, borders: Array
) -> Mixing:
    """Of each label. The unseen mass is taken to fall to them as a single draw would."""
    means = np.bincount(labels, weights)
    errors = [quarters.error_of_sum(weights * ((labels == k) - x)) for k, x in enumerate(means)]
    deviations = np.sqrt(np.maximum(means * (1 - means), 0))
    errors = np.hypot(errors, np.hypot(unseen * deviations, _MISPLACED * borders))
    return Mixing(means, deviations, errors, np.nan * means, divide(deviations, errors) ** 2)


def moments(
    draws: Float[Array, "chain draw quantity"], reliability: Reliability, periods: Array = None
) -> Mixing:
    """Even draws can give a mean more exactly than their effective size suggests."""
    rows, count = [], draws.shape[0] * draws.shape[1]
    for index, column in enumerate(np.moveaxis(draws, 2, 0)):
        column = column if periods is None else unrolled(column, periods[index])
        mean = column.mean(dtype=float)
        offsets = column.astype(float) - mean
        rows.append((mean, offsets.std(), reliability.quarters.error_of_sum(offsets / count)))
    mean, deviation, error = np.transpose(rows)
    error = np.hypot(error, _UNSEEN_DISTANCE * reliability.unseen * deviation)
    size = np.minimum(divide(deviation, error) ** 2, min(reliability.effective_size, count))
    return Mixing(mean, deviation, error, np.nan * error, size)


def lay_out(
    key: Array, weights: Array, labels: Array, shape: tuple[int, int]
) -> Int[Array, "chain draw"]:
    """Resample points into chains, in which the copies of each follow one another.

    Any tool that allows for autocorrelation then finds the effective size of the weighted points.
    """
    order = np.argsort(labels, stable=True)  # so that each label's share is exact to one draw
    uniforms = streams.uniform(key, (len(weights) + 1,), np.float64)
    rows = order[resample(weights[order], shape[0] * shape[1], uniforms[-1])]
    return rows[np.argsort(uniforms[rows], stable=True)].reshape(shape)
