"""Differences between points whose coordinates may be periodic."""

from typing import NamedTuple

import numpy as np

from raptor_jax.base.backend import Array, namespace


def wrap(offsets: Array, periods: Array | None) -> Array:
    """The shortest equivalent of each offset, for coordinates on the second-to-last axis.

    `periods` has shape (d,), with zero for a coordinate that is not periodic; `None` means that
    none is.
    """
    if periods is None:
        return offsets
    xp = namespace(offsets, periods)
    periods = periods.reshape((1,) * (offsets.ndim - 2) + (-1, 1))
    return offsets - periods * xp.round(offsets / xp.where(periods > 0, periods, 1))


def offsets_from(centres: Array, points: Array, periods: Array | None) -> Array:
    """Offsets of shape (K, d, n) of points of shape (d, n) from centres of shape (K, d)."""
    return wrap(points[None] - centres[:, :, None], periods)


def circular_centres(points: Array, periods: Array) -> Array:
    """Of points of shape (d, n): for each coordinate, the point nearest to their circular mean."""
    xp = namespace(points, periods)
    angles = (points - points[:, :1]) * (2 * np.pi / xp.where(periods > 0, periods, np.inf))[
        :, None
    ]
    means = xp.arctan2(xp.sin(angles).sum(1), xp.cos(angles).sum(1))
    return xp.take_along_axis(points, xp.cos(angles - means[:, None]).argmax(1)[:, None], 1)[:, 0]


def unrolled(values: np.ndarray, period: float) -> np.ndarray:
    """One coordinate's values, each on the turn that is nearest to their circular mean."""
    if not period > 0:
        return values
    centre = circular_centres(values.reshape(1, -1), np.array([period]))[0]
    return values - period * np.round((values - centre) / period)


class Window(NamedTuple):
    """One turn of each periodic coordinate, within which it can be treated as any other."""

    middles: Array
    periods: Array

    def unrolled(self, points: Array) -> Array:
        middles = self.middles[:, None]
        turned = middles + wrap(points - middles, self.periods)
        return namespace(self, points).where(self.periods[:, None] > 0, turned, points)

    def holds(self, points: Array) -> Array:
        is_within = abs(points - self.middles[:, None]) <= self.periods[:, None] / 2
        return (is_within | (self.periods[:, None] == 0)).all(0)
