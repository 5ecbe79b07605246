"""The layer that straightens funnels: all else is Gaussian, given a few scale parameters.

Call those the hubs. Hub k multiplies one term of the log density, a quadratic in the other
coordinates, by a factor f_k: one over a variance, say. Let z be standard normal coordinates for
the others where every f_k is one, in a basis that makes those quadratics diagonal. Then z_i has

    precision = 1 + sum over k of shares[i, k] (f_k - 1)
    mean = (sum over k of pulls[i, k] (f_k - 1) + coupling to earlier z) / precision

however deep the funnel's neck is. That is exact for one hub, and for several whose quadratics
commute. Otherwise each hub has a block of z, which depends on the blocks before it, so that each
neck is still followed exactly. Compare the Laplace maps of Osmundsen, Kleppe and Liesenfeld (2021).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, namespace, repeat

SPACING, NUM_KNOTS = 0.25, 65
"""Of a hub's table, which so spans a factor of 3,000 either way in a scale's log or logit."""

_LARGEST_LOG = 60.0  # of a factor, so that float32 holds it


class _Given(NamedTuple):
    """The law of z at some values of the hubs."""

    changes: Float[Array, "hub n"]
    """f - 1."""
    rates: Float[Array, "hub n"]
    """The derivatives of f."""
    deviations: Float[Array, "z n"]


class Funnel(NamedTuple):
    """It leaves the hubs as they are, and changes nothing where they are at the origin's."""

    origin: Float[Array, " d"]
    hubs: Int[Array, " hub"]
    tables: Float[Array, "hub knot"]
    """log f, about the origin. Beyond its ends a table goes straight on."""
    rows: Float[Array, "z d"]
    columns: Float[Array, "d z"]
    """From offsets to z, and from changes of z back. Both are zero at the hubs."""
    shares: Float[Array, "z hub"]
    pulls: Float[Array, "z hub"]
    coupling: Float[Array, "z z"]
    """Each block's hub pulls it by so much for each earlier z."""
    members: Float[Array, "z hub"]
    """One where a z is in a hub's block."""

    def given(self, points: Float[Array, "d n"]) -> _Given:
        xp = namespace(self, points)
        places = (points[self.hubs] - self.origin[self.hubs, None]) / SPACING + NUM_KNOTS // 2
        knots = xp.clip(xp.nan_to_num(places), 0, NUM_KNOTS - 2).astype(np.int32)
        starts, ends = (xp.take_along_axis(self.tables, knots + step, 1) for step in (0, 1))
        logs = starts + (ends - starts) * (places - knots.astype(places.dtype))
        factors = xp.exp(xp.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))
        rates = xp.where(abs(logs) < _LARGEST_LOG, factors * (ends - starts) / SPACING, 0)
        precisions = 1 - self.shares.sum(1, keepdims=True) + self.shares @ factors
        return _Given(factors - 1, rates, 1 / xp.sqrt(precisions))

    def _coupled(self, given: _Given, start: Array, is_forward: bool) -> Array:
        """Each sweep settles one more block."""
        if len(self.hubs) == 1:
            return start
        gains = given.deviations**2 * (self.members @ given.changes)

        def sweep(_: Array, z: Array) -> Array:
            return start + (
                gains * (self.coupling @ z) if is_forward else self.coupling.T @ (gains * z)
            )

        return repeat(len(self.hubs) - 1, sweep, start)

    def _moved(self, given: _Given, inner: Array) -> tuple[Array, Array]:
        """z, before and after."""
        before, deviations = self.rows @ (inner - self.origin[:, None]), given.deviations
        alone = deviations * (before + deviations * (self.pulls @ given.changes))
        return before, self._coupled(given, alone, True)

    def push(self, inner: Array) -> tuple[Array, Array]:
        given = self.given(inner)
        before, after = self._moved(given, inner)
        logs = namespace(given).log(given.deviations)
        return inner + self.columns @ (after - before), logs.sum(0)

    def pull(self, outer: Array) -> Array:
        changes, _, deviations = self.given(outer)
        after = self.rows @ (outer - self.origin[:, None])
        pulls = self.pulls @ changes + (self.members @ changes) * (self.coupling @ after)
        return outer + self.columns @ (after / deviations - deviations * pulls - after)

    def score(self, inner: Array, gradients: Array) -> Array:
        xp, given = namespace(self, inner), self.given(inner)
        (before, after), deviations = self._moved(given, inner), given.deviations
        direct = self.columns.T @ gradients
        total = self._coupled(given, direct, False)
        by_pull = deviations**2 * total
        by_precision = by_pull * (deviations * before / 2 - after) - deviations**2 / 2
        by_change = self.shares.T @ by_precision + self.pulls.T @ by_pull
        if len(self.hubs) > 1:
            by_change += self.members.T @ (by_pull * (self.coupling @ after))
        is_hub = xp.arange(len(inner))[:, None] == self.hubs[None]
        by_hubs = is_hub.astype(inner.dtype) @ (given.rates * by_change)
        return gradients + self.rows.T @ (deviations * total - direct) + by_hubs
