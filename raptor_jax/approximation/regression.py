"""The layer in which each coordinate's location and scale are smooth functions of a few hubs.

    x = origin + shifts f(hubs) + exp(logs f(hubs)) (y - origin)

It straightens what no exact `funnel` can: a non-centred hierarchy whose data pin its groups down,
a basis whose weights a length scale shrinks, or effects under a likelihood that is not Gaussian.
The features f are bounded, so beyond the draws that it was fitted to, the layer levels off.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, namespace


class Regression(NamedTuple):
    """It leaves the hubs as they are."""

    origin: Float[Array, " d"]
    hubs: Int[Array, " hub"]
    knots: Float[Array, "hub ramp"]
    widths: Float[Array, "hub ramp"]
    shifts: Float[Array, "d feature"]
    logs: Float[Array, "d feature"]

    def _ramps(self, points: Array) -> tuple[Float[Array, "hub ramp n"], Array]:
        """t / sqrt(1 + t^2) about each knot, and its derivative by the hub."""
        widths = self.widths[..., None]
        along = (points[self.hubs][:, None] - self.knots[..., None]) / widths
        roots = 1 / namespace(self, points).sqrt(1 + along**2)
        return along * roots, roots**3 / widths

    def features(self, points: Float[Array, "d n"]) -> Float[Array, "feature n"]:
        """One, the ramps, and the products of two hubs' first ramps."""
        xp, ramps = namespace(self, points), self._ramps(points)[0]
        left, right = np.triu_indices(len(ramps), 1)
        flat = ramps.reshape(self.knots.size, points.shape[1])
        return xp.concatenate([xp.ones_like(flat[:1]), flat, ramps[left, 0] * ramps[right, 0]])

    def push(self, inner: Array) -> tuple[Array, Array]:
        features, origin = self.features(inner), self.origin[:, None]
        scales = namespace(features).exp(self.logs @ features)
        outer = origin + self.shifts @ features + scales * (inner - origin)
        return outer, self.logs.sum(0) @ features

    def pull(self, outer: Array) -> Array:
        features, origin = self.features(outer), self.origin[:, None]
        scales = namespace(features).exp(-self.logs @ features)
        return origin + scales * (outer - origin - self.shifts @ features)

    def score(self, inner: Array, gradients: Array) -> Array:
        xp, (ramps, slopes) = namespace(self, inner), self._ramps(inner)
        direct = xp.exp(self.logs @ self.features(inner)) * gradients
        by_log = direct * (inner - self.origin[:, None]) + 1
        by_feature = (self.shifts.T @ gradients + self.logs.T @ by_log)[1:]

        size, hubs = self.knots.size, np.eye(len(ramps), dtype=inner.dtype)
        by_hub = (by_feature[:size].reshape(slopes.shape) * slopes).sum(1)
        left, right = np.triu_indices(len(ramps), 1)
        for own, other in (left, right), (right, left):
            by_hub += slopes[:, 0] * (hubs[:, own] @ (by_feature[size:] * ramps[other, 0]))
        is_hub = xp.arange(len(inner))[:, None] == self.hubs[None]
        return direct + is_hub.astype(inner.dtype) @ by_hub
