"""The layer that centres a non-centred hierarchy, so that a `funnel` can straighten it exactly.

A model that multiplies standard normals by a scale has a funnel of its own wherever the data pin
the products down. Within this layer, the coordinates are those products.
"""

from typing import NamedTuple

from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, namespace

_REACH = 30.0  # of a hub, in its own units; beyond it the factors stay as they are


class Rescaling(NamedTuple):
    """x = exp(powers (hubs - origin)) y. It leaves the hubs as they are."""

    origin: Float[Array, " hub"]
    hubs: Int[Array, " hub"]
    powers: Float[Array, "d hub"]

    def _offsets(self, points: Array) -> Float[Array, "hub n"]:
        return (points[self.hubs] - self.origin[:, None]).clip(-_REACH, _REACH)

    def push(self, inner: Array) -> tuple[Array, Array]:
        xp, offsets = namespace(self, inner), self._offsets(inner)
        return xp.exp(self.powers @ offsets) * inner, self.powers.sum(0) @ offsets

    def pull(self, outer: Array) -> Array:
        return namespace(self, outer).exp(-self.powers @ self._offsets(outer)) * outer

    def score(self, inner: Array, gradients: Array) -> Array:
        xp, offsets = namespace(self, inner), self._offsets(inner)
        direct = xp.exp(self.powers @ offsets) * gradients
        by_hub = xp.where(abs(offsets) < _REACH, self.powers.T @ (direct * inner + 1), 0)
        is_hub = xp.arange(len(inner))[:, None] == self.hubs[None]
        return direct + is_hub.astype(inner.dtype) @ by_hub
