"""Differences between points whose coordinates may be periodic."""

from typing import NamedTuple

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
