"""Differences between points whose coordinates may be periodic."""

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
