"""A density for each axis of a component, which follows skew, heavy tails and wells.

Along an axis, z = middle + width sinh(u), and the log density of u is linear between fixed knots.
The outer cells are long, so the tails of z fall off as powers.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from raptor_jax.base.backend import Array, divide, softmax

NUM_KNOTS, REACH = 96, 4.0  # up to this u: a well that is 20 deviations off spans several cells
_TAIL = 30.0  # the length of an outer cell, over which the log density falls by at least as much
_DEEPEST = 40.0  # below the top: q must be positive wherever p may be
KNOTS = np.linspace(-REACH, REACH, NUM_KNOTS)
_EDGES, _STEP = np.r_[-REACH - _TAIL, KNOTS, REACH + _TAIL], 2 * REACH / (NUM_KNOTS - 1)


class Tables(NamedTuple):
    """Of one component, or with a leading axis of several.

    Attributes:
        logs, totals: the log density of u and its integral, at the edges of the cells.
    """

    is_used: Bool[Array, ""]
    middles: Float[Array, " d"]
    widths: Float[Array, " d"]
    logs: Float[Array, "d edge"]
    totals: Float[Array, "d edge"]

    @classmethod
    def of(cls, middles: Array, widths: Array, logs: Array) -> tuple["Tables", Float[Array, " d"]]:
        """From log densities of u at the knots. Also returns the logs of their integrals."""
        tops = logs.max(1, keepdims=True)
        logs = jnp.maximum(logs - tops, -_DEEPEST)
        ends = logs[:, [0, -1]]
        ends -= _TAIL * ((logs[:, [1, -2]] - ends) / _STEP).clip(1, _DEEPEST)
        logs = jnp.hstack([ends[:, :1], logs, ends[:, 1:]])
        falls = jnp.maximum(abs(jnp.diff(logs)), 1e-4)
        masses = jnp.exp(jnp.maximum(logs[:, 1:], logs[:, :-1])) * -jnp.expm1(-falls) / falls
        totals = jnp.cumsum(masses * np.diff(_EDGES).astype(logs.dtype)[None], 1)
        whole, totals = totals[:, -1:], jnp.pad(totals, [(0, 0), (1, 0)])
        tables = cls(jnp.array(True), middles, widths, logs - jnp.log(whole), totals / whole)
        return tables, (tops + jnp.log(whole))[:, 0]

    @classmethod
    def unused(cls, like: Float[Array, "K d"]) -> "Tables":
        rows = jnp.zeros((*like.shape, len(_EDGES)), like.dtype)
        return cls(jnp.zeros(len(like), bool), 0 * like, 0 * like + 1, rows, rows)

    def moments(self) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """Of one component's z, within the knots."""
        chances = softmax(self.logs[:, 1:-1].T)
        z = self.middles[None] + self.widths[None] * np.sinh(KNOTS, dtype=chances.dtype)[:, None]
        mean = (chances * z).sum(0)
        deviation = jnp.sqrt((chances * (z - mean[None]) ** 2).sum(0))
        return jnp.where(self.is_used, mean, 0), jnp.where(self.is_used, deviation, 1)

    def log_density(self, labels: Int[Array, " n"], z: Float[Array, "d n"]) -> Float[Array, " n"]:
        rows, widths = (labels[None], np.arange(len(z))[:, None]), self.widths[labels].T
        sinh = (z - self.middles[labels].T) / widths
        cosh = jnp.sqrt(1 + sinh**2)
        u = jnp.sign(sinh) * jnp.log(abs(sinh) + cosh)
        cells = ((u + REACH) / _STEP + 1).clip(0, NUM_KNOTS).astype(np.int32)
        (start, length), low = _cell(cells, z.dtype), self.logs[*rows, cells]
        logs = low + (self.logs[*rows, cells + 1] - low) * (u - start) / length
        return (logs - jnp.log(widths * cosh)).sum(0)

    def quantiles(self, labels: Int[Array, " n"], levels: Float[Array, "d n"]) -> Array:
        rows = labels[None], np.arange(len(levels))[:, None]

        def halve(number: Array, cells: Array) -> Array:
            tried = jnp.minimum(cells + (64 >> number), NUM_KNOTS)
            return jnp.where(self.totals[*rows, tried] < levels, tried, cells)

        cells = lax.fori_loop(np.int32(0), np.int32(7), halve, jnp.zeros(levels.shape, np.int32))
        below, above = (self.totals[*rows, cells + x] for x in (0, 1))
        rise = self.logs[*rows, cells + 1] - self.logs[*rows, cells]
        # Measured from the cell's higher end, so that nothing overflows.
        share = divide(jnp.where(rise > 0, above - levels, levels - below), above - below)
        fall = jnp.maximum(abs(rise), 1e-4)
        along = (-jnp.log1p(share.clip(0, 1) * jnp.expm1(-fall)) / fall).clip(0, 1)
        start, length = _cell(cells, levels.dtype)
        u = start + length * jnp.where(rise > 0, 1 - along, along)
        return self.middles[labels].T + self.widths[labels].T * jnp.sinh(u)


def _cell(cells: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """Where each begins, and its length."""
    start = jnp.where(cells > 0, (cells - 1).astype(dtype) * _STEP, -_TAIL) - REACH
    return start, jnp.where(cells % NUM_KNOTS == 0, _TAIL, _STEP).astype(dtype)
