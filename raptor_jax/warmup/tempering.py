"""The path p^beta r^(1 - beta), from a reference r that is easy to sample to the target p."""

from typing import NamedTuple

from jaxtyping import Float

from raptor_jax.base.backend import Array, namespace
from raptor_jax.space.bounds import Space


class Tempering(NamedTuple):
    """The reference is uniform between finite bounds, and Gaussian in any other coordinate."""

    beta: Float[Array, ""]
    centre: Float[Array, " d"]
    radii: Float[Array, " d"]
    """The Gaussian's deviations."""

    def reference(self, space: Space, points: Float[Array, "d n"]) -> Float[Array, " n"]:
        """log r on the unconstrained scale, up to a constant."""
        xp = namespace(self, space, points)
        gaussian = -(((points - self.centre[:, None]) / self.radii[:, None]) ** 2) / 2
        terms = xp.where(space.is_finite[:, None], 0, gaussian)
        if space.has_boxes:
            logistic = -abs(points) - 2 * xp.log(1 + xp.exp(-abs(points)))
            terms = xp.where(space.is_box[:, None], logistic, terms)
        return terms.sum(0)

    def apply(self, space: Space, points: Array, values: Float[Array, " n"]) -> Array:
        """The tempered log densities, given log p. The support is p's all along the path."""
        xp = namespace(self, space, points, values)
        mixed = self.beta * values + (1 - self.beta) * self.reference(space, points)
        return xp.where((self.beta < 1) & xp.isfinite(values), mixed, values)
