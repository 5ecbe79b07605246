"""One call of `sample`, with its arguments checked."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from raptor_jax.base.backend import Array, Tree
from raptor_jax.driver.inputs import Domain
from raptor_jax.driver.programs import Data, Programs
from raptor_jax.driver.records import Kept


@dataclasses.dataclass(frozen=True)
class Job:
    key: Array
    programs: Programs
    data: Data
    domain: Domain
    constants: list[Any]
    """The leaves of `args` that are not traced."""
    has_aux: bool
    num_chains: int
    num_draws: int
    thin: int
    num_components: int | None
    effort: float
    mesh: Mesh | None

    @property
    def draw_shapes(self) -> Kept:
        """Of one draw of one chain."""
        layout = self.domain.layout
        number = jax.ShapeDtypeStruct((), layout.dtype)
        position = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        mode, flag = jax.ShapeDtypeStruct((), np.int16), jax.ShapeDtypeStruct((), bool)
        return Kept(position, number, number, mode, flag, self.programs.aux_shapes)

    @property
    def num_bytes(self) -> int:
        """Of all the kept draws."""
        sizes = [leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.draw_shapes)]
        return self.num_chains * self.num_draws * sum(sizes)

    def aux(self, position: Array) -> Tree:
        return self.programs.aux(self.data, position) if self.has_aux else None
