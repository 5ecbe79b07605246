"""Choosing the hubs of a `Regression`, and fitting it to draws and their gradients.

Let r be the gradient of log p - log q. A flow along a field v lowers the divergence at the rate
E[v . r], and that mean has no noise once r is zero. So natural-gradient steps on the layer's
coefficients get far more out of a thousand draws than least squares on the draws alone could.
"""

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.approximation.maps import Maps
from raptor_jax.approximation.regression import Regression
from raptor_jax.base.backend import Array, divide
from raptor_jax.fit import settings
from raptor_jax.fit.maps.shaping import misfits_of, reshape
from raptor_jax.fit.maps.work import Sample

_LEVELS = 0.5, 0.1, 0.9  # of a hub's knots
_WIDTHS = 4.0, 1.0, 1.0  # in its deviations, as the nearer half of its draws shows them
_RIDGE = 1e-4  # features that the draws can hardly tell apart get no large, opposite coefficients
_LARGEST_STEP = 1.0  # of a log scale


def regression_of(sample: Sample, plain: Maps, limit: float) -> Regression | None:
    """`plain` is a linear map of the sample, and `limit` is as in `reshape`."""
    if not len(hubs := hubs_of(sample, plain)) or len(hubs) == len(sample.points):
        return None
    rest, origin = np.setdiff1d(np.arange(len(sample.points)), hubs), sample.points.mean(1)
    knots = np.quantile(sample.points[hubs], _LEVELS, axis=1).T
    below, above = (abs(knots[:, side] - knots[:, 0]) / 1.28 for side in (1, 2))
    widths = np.column_stack([(below + above) / 2, below, above]) * _WIDTHS
    layer = Regression(origin, hubs, knots, np.maximum(widths, 1e-30), origin, origin)
    features = layer.features(sample.points)

    # The rows of `basis` have a mean square of about one, and `turn` leads back to the features.
    values, vectors = np.linalg.eigh(features @ features.T / features.shape[1])
    turn = (vectors / np.sqrt(values + _RIDGE)).T
    offsets = sample.points[rest] - origin[rest, None]
    leaves = Sample(offsets, sample.values, sample.gradients[rest])
    shifts, logs = np.zeros((2, len(origin), len(features)))
    shifts[rest], logs[rest] = (x @ turn for x in _coefficients(leaves, turn @ features, limit))
    return layer._replace(shifts=shifts, logs=logs)


def _halves(left: Array, right: Array) -> tuple[Array, Array]:
    """The means of left right' over the two independent halves of the sample."""
    half = left.shape[1] // 2
    first, second = (left[:, x] @ right[:, x].T / half for x in (np.s_[:half], np.s_[half:]))
    return first, second


def hubs_of(sample: Sample, plain: Maps) -> Int[Array, " hub"]:
    """The coordinates on which the others' scales, or the bends of their means, depend the most."""
    misfits, units = _misfits(plain, sample), sample.points.std(1, keepdims=True)
    offsets, narrowest = sample.points - plain.centres.T, 1 / sample.gradients.std(1, keepdims=True)
    # A coordinate that the others pin down cannot be moved far on its own.
    scaling, shifting = misfits * offsets / np.hypot(1, units / narrowest), misfits * narrowest
    rows, scores = np.arange(len(units)), np.clip(divide(offsets, units), -3, 3)
    hubs, known, least = list[int](), np.ones((1, scores.shape[1])), settings.SMOOTH
    while len(hubs) < settings.REGRESSED_HUBS and len(rows):
        # A leaf would stand in for its hub, so each is judged by what it adds to the hubs so far.
        features = scores[rows], scores[rows] ** 2 / 2**0.5
        features = tuple(x - x @ np.linalg.pinv(known) @ known for x in features)
        pairs = zip((scaling, shifting), features, strict=True)
        gains = np.nan_to_num(sum(np.multiply(*_halves(*pair)) for pair in pairs))
        gains[hubs], gains[rows, np.arange(len(rows))] = 0, 0
        order = np.argsort(-(gains := gains.sum(0)))
        if not gains[order[0]] > least:
            break
        hubs.append(rows[order[0]])
        known = np.vstack([known, *(scores[hubs[-1]] ** power for power in (1, 2, 3))])
        rows, least = (
            rows[order[1 : settings.TRIED_HUBS]],
            max(least, settings.HUB_GAIN * gains.max()),
        )
    return np.array(hubs, int)


def _misfits(maps: Maps, sample: Sample) -> Float[Array, "d n"]:
    """The gradients of log p - log q by the points themselves, for a linear map."""
    whitened = misfits_of(maps, sample)[1]
    chart = maps._replace(centres=0 * maps.centres).chart()
    if maps.inverse_roots is not None:
        return maps.inverse_roots[0].T @ whitened / maps.scales.T
    return chart.pull(whitened * maps.scales.T) / maps.scales.T


def _coefficients(leaves: Sample, basis: Float[Array, "feature n"], limit: float) -> tuple:
    """The shifts and log scales that leave the leaves one Gaussian, whatever the hubs are."""

    def inner(shifts: Array, logs: Array) -> Sample:
        scales = np.exp(logs @ basis)
        points = (leaves.points - shifts @ basis) / scales
        return Sample(points, leaves.values + logs.sum(0) @ basis, leaves.gradients * scales)

    def trusted(terms: Array) -> Array:
        """Their projection on the basis, as far as the halves agree on each feature's."""
        first, second = _halves(terms, basis)
        trust = divide(4 * (first * second).sum(0), ((first + second) ** 2).sum(0))
        return trust.clip(0, 1) * (first + second) / 2

    count, rank = basis.shape[1], settings.RANKS[2]
    shifts = leaves.points @ basis.T / count
    logs, current = 0 * shifts, inner(shifts, 0 * shifts)
    maps = Maps.diagonal(0 * shifts[:, 0], current.points.std(1))
    for number in range(settings.REGRESSION_STEPS):
        if number % settings.ALTERNATIONS == 0:
            maps = reshape(maps, current, rank, limit, is_trimmed=False)
        chart, offsets = maps.chart(), current.points - maps.centres.T
        misfits, units = _misfits(maps, current), maps.scales.T
        moves = (
            chart.push(chart.score(offsets, trusted(units * misfits) / units))[0] - maps.centres.T
        )
        stiffness = 1 + np.maximum(offsets.var(1) * current.gradients.var(1), 1)[:, None]
        growth = trusted(misfits * offsets) / stiffness
        growth /= np.maximum(abs(growth @ basis).max(1, keepdims=True) / _LARGEST_STEP, 1)
        moves = np.exp(logs @ basis) * (moves @ basis) @ basis.T / count

        before = (chart.score(offsets, misfits) ** 2).mean()
        for share in settings.NEWTON_LENGTHS[1:3]:
            tried = inner(*(new := (shifts + share * moves, logs + share * growth)))
            if (misfits_of(maps, tried)[1] ** 2).mean() < before:
                (shifts, logs), current = new, tried
                break
    return shifts, logs
