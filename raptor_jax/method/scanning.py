"""Starts from a scan along one coordinate of a peak.

A period has hundreds of narrow basins, and a weak signal's shows only once the strong ones are
fitted. A scan tries each for a call or two, as a periodogram does.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, finite_or_lowest
from raptor_jax.method.density import Density
from raptor_jax.method.loops import only_if
from raptor_jax.method.persistence import DIP
from raptor_jax.method.starts import spread_starts, within_reach

_AXES = 2, 64  # one is covered by the starts themselves; more would make the coarse scans dear
_COARSE, _FINE = 64, 4096  # points along every coordinate, and then along one that is rugged
_RUGGED = 4  # maxima of a coarse scan
_REACH = 3  # points either side, within which a maximum must have its valleys


def with_scanned(density: Density, key: Array, top: Array, starts: Array) -> tuple[Array, Array]:
    """The best maxima along a rugged coordinate in place of the `starts`; and the calls made."""
    (d, count), keys, none = starts.shape, streams.split(key, 2), jnp.zeros((), density.dtype)
    if not _AXES[0] <= d <= _AXES[1]:
        return starts, none
    grids = jnp.sort(within_reach(density, spread_starts(density, keys[0], _COARSE)))
    points = jnp.where(np.eye(d, dtype=bool)[:, :, None], grids[None], top[:, None, None])
    values = finite_or_lowest(density.values(points.reshape(d, -1))[0]).reshape(d, -1)
    is_rugged = _is_top(values).sum(1) >= _RUGGED
    offset, lots = jnp.split(streams.uniform(keys[1], (d + 1,), density.dtype), [1])
    axis, size = (lots * is_rugged).argmax(), round(_FINE * min(density.sizes.effort, 1) + count)

    def scan(_: tuple) -> tuple[Array, Array]:
        marks = (np.arange(size, dtype=density.dtype) + offset) * ((_COARSE + 1) / size) - 1
        knots = np.arange(_COARSE, dtype=density.dtype)
        grid = jnp.interp(marks, knots, grids[axis], "extrapolate", "extrapolate")
        points = jnp.where(np.arange(d)[:, None] == axis, grid[None], top[:, None])
        values = finite_or_lowest(density.values(points)[0])
        heights, best = lax.top_k(jnp.where(_is_top(values[None])[0], values, -np.inf), count)
        return jnp.where(heights[None] > -np.inf, points[:, best], starts), none + size

    starts, calls = only_if(is_rugged.any(), scan, (starts, none))
    return starts, calls + values.size


def _is_top(values: Float[Array, "line n"]) -> Bool[Array, "line n"]:
    padded = jnp.pad(values, [(0, 0), (_REACH, _REACH)], constant_values=np.inf)
    windows = jnp.stack([padded[:, i : i + values.shape[1]] for i in range(2 * _REACH + 1)])
    valleys = jnp.maximum(windows[:_REACH].min(0), windows[_REACH:].min(0))
    return (values >= windows.max(0)) & (values > valleys + DIP)
