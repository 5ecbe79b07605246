"""One call of `sample`, with its arguments checked."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from raptor_jax.base import checks, streams
from raptor_jax.base.backend import Array, Tree, is_traced
from raptor_jax.driver.callbacks import BlackBox, box_of
from raptor_jax.driver.compiling import compiled_for
from raptor_jax.driver.density import capture_density
from raptor_jax.driver.derivatives import held_fixed
from raptor_jax.driver.inputs import Domain
from raptor_jax.driver.programs import Data, Programs, Setup
from raptor_jax.driver.records import Kept
from raptor_jax.driver.tracing.capturing import Arguments, Capture, split_args
from raptor_jax.fit.settings import Sizes
from raptor_jax.samplers.sharding import check_mesh


@dataclasses.dataclass(frozen=True)
class Job:
    key: Array
    programs: Programs
    data: Data
    domain: Domain
    density: Capture
    arguments: Arguments
    has_aux: bool
    num_chains: int
    num_draws: int
    thin: int
    num_components: int | None
    effort: float
    mesh: Mesh | None
    is_traced: bool
    has_callbacks: bool
    has_prior: bool
    max_evaluations: int | None
    box: BlackBox | None
    """If the density is nothing but a black box."""
    num_dry_calls: int
    """The calls made so far."""

    @classmethod
    def of(
        cls,
        key: Any,
        logdensity_fn: Callable[..., Any],
        domain: Domain,
        *,
        args: tuple = (),
        has_aux: bool = False,
        num_chains: int,
        num_draws: int = 1,
        thin: int = 1,
        num_components: int | None = None,
        effort: float = 1.0,
        mesh: Mesh | None = None,
        max_evaluations: int | None = None,
    ) -> "Job":
        words = streams.key_words(key)
        checks.check_callable("logdensity_fn", logdensity_fn)
        num_chains = checks.check_count("num_chains", num_chains)
        num_draws, thin = (
            checks.check_count("num_draws", num_draws),
            checks.check_count("thin", thin),
        )
        if num_components is not None:
            num_components = checks.check_num_components("num_components", num_components)
        if is_traced(effort):
            raise TypeError(
                "effort must be a Python number, but got a traced value. Close over it."
            )
        checks.check_range("effort", effort, 0.01, 1000)
        check_mesh(mesh, num_chains)
        if max_evaluations is not None:
            max_evaluations = checks.check_count("max_evaluations", max_evaluations)
        box, most_calls = box_of(logdensity_fn), max_evaluations and -(-max_evaluations // 2)
        arguments = split_args(args, is_exact=box is not None)
        density, calls = capture_density(logdensity_fn, arguments, has_aux, domain, most_calls)
        density = held_fixed(density)
        programs, data = compiled_for(Programs, density), Data(domain.space, density.operands)
        sizes = num_chains, num_draws, thin, num_components, float(effort)
        is_inline = density.is_traced or is_traced(words, domain.space, domain.hints)
        kinds = mesh, is_inline, bool(density.handle.callbacks), domain.prior is not None
        inputs = words, programs, data, domain, density, arguments, has_aux
        return cls(*inputs, *sizes, *kinds, max_evaluations, box, calls)

    @property
    def has_budget(self) -> bool:
        return self.max_evaluations is not None

    @property
    def keeps_aux(self) -> bool:
        return self.has_aux or self.has_prior

    @property
    def sizes(self) -> Sizes:
        # A callback works through its batch point by point, so width would only add calls.
        width, unit = (
            1 if self.has_callbacks else self.num_chains,
            self.mesh.size if self.mesh else 1,
        )
        sizes = Sizes.of(self.domain.layout.size, self.effort, self.num_components, width, unit)
        return sizes.traced() if self.is_traced else sizes

    @property
    def setup(self) -> Setup:
        return Setup(self.mesh, self.is_traced or jax.default_backend() != "cpu")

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

    def aux(self, position: Array, logdensity: Array) -> Tree:
        program = self.programs.aux.inline if is_traced(position) else self.programs.aux
        return program(self.data, position, logdensity) if self.keeps_aux else None
