"""One run: a key, a target and the options, with the target's compiled programs."""

import dataclasses
from typing import Any

from jax.sharding import Mesh

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, Tree, is_traced
from raptor_jax.base.host import is_on_cpu
from raptor_jax.engine.options import Options
from raptor_jax.engine.programs import Data, Programs, Setup
from raptor_jax.fit.settings import Sizes
from raptor_jax.fit.warm.earlier import WarmStart
from raptor_jax.target.compiling import compiled_for
from raptor_jax.target.inputs import Domain
from raptor_jax.target.target import Target


@dataclasses.dataclass(frozen=True)
class Job:
    key: Array
    target: Target
    options: Options
    programs: Programs
    data: Data
    is_traced: bool
    is_weighted: bool
    """Whether it draws weighted points, and runs no chains."""
    warm: WarmStart | None = None

    @classmethod
    def of(cls, key: Any, target: Target, options: Options) -> "Job":
        words, programs = streams.key_words(key), compiled_for(Programs, target.density)
        data = Data(target.domain.space, target.density.operands)
        is_inline = target.is_traced or is_traced(words, options.warm_start)
        is_weighted = options.max_evaluations is not None
        return cls(words, target, options, programs, data, is_inline, is_weighted)

    @property
    def domain(self) -> Domain:
        return self.target.domain

    @property
    def mesh(self) -> Mesh | None:
        return self.options.mesh

    @property
    def num_devices(self) -> int:
        return self.mesh.size if self.mesh else 1

    @property
    def sizes(self) -> Sizes:
        # A callback works through its batch point by point, so width would only add calls.
        options = self.options
        width = 1 if self.target.has_callbacks else options.num_chains
        shape = self.domain.layout.size, options.effort, options.num_components
        return Sizes.of(*shape, width, self.num_devices)

    @property
    def setup(self) -> Setup:
        return Setup(self.mesh, not is_on_cpu())

    @property
    def can_carry(self) -> bool:
        """Whether a warm start has more to offer than places to search from."""
        return self.warm is not None and self.warm.anchors is not None

    def aux(self, position: Array, logdensity: Array) -> Tree:
        program = self.programs.aux.inline if is_traced(position) else self.programs.aux
        return program(self.data, position, logdensity) if self.target.keeps_aux else None
