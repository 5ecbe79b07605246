"""Modes that are all the combinations of a few wells along each of many axes."""

from typing import NamedTuple

from jaxtyping import Float, Int

from raptor_jax.base.backend import Array


class Wells(NamedTuple):
    """The axes. A map holds the wells themselves in its warps."""

    frame: Float[Array, "d d"]
    """Its columns are the axes in which all maps then work. Its determinant is one."""
    inverse: Float[Array, "d d"]
    axes: Int[Array, " axis"]
    """Which of those have wells."""
    borders: Float[Array, "axis well-1"]
    weights: Float[Array, "axis well"]
    """An axis with fewer wells is padded with infinite borders, and no weight."""

    def at(self, points: Float[Array, "d n"]) -> Int[Array, "axis n"]:
        along = self.inverse[self.axes] @ points
        return (along[:, None] > self.borders[:, :, None]).sum(1)
