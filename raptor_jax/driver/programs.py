"""The compiled programs that `sample` runs, kept from one call to the next.

They are made from a density's template alone, and take all its data as arguments. So they hold
none, and a call can never meet the data of an earlier one.
"""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Float

from raptor_jax.base.backend import Array, Tree, namespace
from raptor_jax.driver.compiling import Program
from raptor_jax.driver.tracing.template import Operands, Template
from raptor_jax.samplers import frozen
from raptor_jax.samplers.jumping import jumping_raptor
from raptor_jax.samplers.kernel import Axes
from raptor_jax.samplers.sharding import split_chains
from raptor_jax.samplers.state import State
from raptor_jax.space.bounds import Space
from raptor_jax.warmup.modes import Partition
from raptor_jax.warmup.plan import Frozen
from raptor_jax.warmup.search import climbing
from raptor_jax.warmup.tempering import Tempering


class Data(NamedTuple):
    """What the programs take as arguments, so that new values need no compilation."""

    space: Space
    operands: Operands


class Course(NamedTuple):
    """How the chains are advanced. Warm-up and sampling differ only in these values."""

    stride: Array
    tempering: Tempering
    partition: Partition

    @classmethod
    def of(cls, frozen: Frozen, thin: int) -> "Course":
        ones = namespace(frozen).ones_like(frozen.state.mixture.means[0])
        stride = (frozen.stride * thin).astype(np.int32)
        return cls(stride, Tempering(ones[0], ones, ones), frozen.partition)


class Constrained(NamedTuple):
    """A chunk's draws on the user's scale."""

    position: Float[Array, "chain draw d"]
    log_jacobian: Float[Array, "chain draw"]


class Programs:
    """One template's programs.

    Attributes:
        aux_shapes: of the density's second output, or `None`.
        is_differentiable: whether JAX could trace the gradient.
        whole_runs: the jitted functions of traced calls, by their settings.
    """

    def __init__(self, template: Template) -> None:
        self._template, self._value = template, jax.jit(template.scalar)
        self.aux_shapes, self.is_differentiable = template.outputs[1], template.gradient is not None
        self.evaluate, self.aux = Program(self._logdensity), Program(self._aux)
        self.climb = Program(self._climb, num_static=1)
        self.advance = Program(self._advance, num_static=2)
        self.whole_runs: dict[Hashable, Callable] = {}

    def _logdensity(self, data: Data, free: Float[Array, "d n"]) -> Float[Array, " n"]:
        points, log_jacobians = data.space.constrain(free)
        values = jax.vmap(self._value, (None, 1))(data.operands, points)
        return jnp.where(log_jacobians > -jnp.inf, values + log_jacobians, -jnp.inf)

    def _climb(self, is_differentiable: bool, data: Data, *inputs: Array) -> tuple:
        logdensity = functools.partial(self._logdensity, data)
        evaluate = functools.partial(climbing.value_and_gradient, logdensity, is_differentiable)
        return climbing.climb(evaluate, *inputs)

    def _advance(
        self, has_gradient: bool, mesh: Mesh | None, data: Data, state: State, course: Course
    ) -> tuple[tuple, frozen.Packed, Constrained]:
        """The first output holds the new iteration, position and log density."""

        def advance_share(state: State, axes: Axes, data: Data, course: Course) -> tuple:
            def logdensity_fn(position: Float[Array, " d"]) -> Array:
                free = position[:, None]
                return course.tempering.apply(data.space, free, self._logdensity(data, free))[0]

            # The state holds the shares of the moves; this weight only says that there is one.
            sampler = jumping_raptor(logdensity_fn, gradient_weight=float(has_gradient))
            label = course.partition.mode_of
            state, packed = frozen.advance(sampler, state, axes, course.stride, label)
            shape = packed.position.shape
            points, log_jacobians = data.space.constrain(packed.position.reshape(-1, shape[2]).T)
            return state, (
                packed,
                Constrained(points.T.reshape(shape), log_jacobians.reshape(shape[:2])),
            )

        state, (packed, draws) = split_chains(advance_share, mesh, state, data, course)
        return (state.iteration, state.position, state.logdensity), packed, draws

    def _aux(self, data: Data, points: Float[Array, "chain draw d"]) -> Tree:
        """One draw of all chains at a time, which needs no more memory than a step does."""
        over_chains = jax.vmap(lambda point: self._template(data.operands, point)[1])
        stacked = lax.map(over_chains, points.swapaxes(0, 1))
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), stacked)
