"""A mixture whose covariances are built only if they are asked for."""

from typing import NamedTuple

from jaxtyping import Float

from raptor_jax.base.backend import Array, namespace
from raptor_jax.mixture.gaussian import Mixture


class Factored(NamedTuple):
    """The root of each is diag(outer) (1 + U (stretches - 1) U') diag(inner), for the directions U.

    Every array may have more leading axes.
    """

    weights: Float[Array, " K"]
    means: Float[Array, "K d"]
    outer: Float[Array, "K d"]
    directions: Float[Array, "K d r"]
    stretches: Float[Array, "K r"]
    inner: Float[Array, "K d"]

    @property
    def rough_variances(self) -> Float[Array, "K d"]:
        extra = (self.directions**2 * (self.stretches**2 - 1)[..., None, :]).sum(-1)
        return (self.outer * self.inner) ** 2 * abs(1 + extra)

    def dense(self) -> Mixture:
        xp = namespace(self)
        middle = (self.directions * (self.stretches - 1)[..., None, :]) @ self.directions.mT
        middle += xp.broadcast_to(xp.eye(middle.shape[-1], dtype=middle.dtype), middle.shape)
        roots = self.outer[..., None] * middle * self.inner[..., None, :]
        return Mixture(self.weights, self.means, xp.einsum("...ik,...jk->...ij", roots, roots))
