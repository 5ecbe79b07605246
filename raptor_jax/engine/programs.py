"""The compiled programs that `sample` runs, kept from one call to the next.

They are made from a density's template alone, and take all its data as arguments. So they hold
none, and a call can never meet the data of an earlier one.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Float

from raptor_jax.base.backend import Array, Tree, namespace, stored
from raptor_jax.base.host import is_on_cpu
from raptor_jax.fit.annealing import Tempering
from raptor_jax.fit.labelling.modes import Partition
from raptor_jax.fit.outcome import Frozen
from raptor_jax.method import climbing
from raptor_jax.moves.geometry import locate
from raptor_jax.samplers import frozen, transported
from raptor_jax.samplers.jumping import geometry_at, jumping_raptor
from raptor_jax.samplers.kernel import Axes
from raptor_jax.samplers.loops import Carried
from raptor_jax.samplers.sharding import split_and_gather
from raptor_jax.samplers.state import State
from raptor_jax.space.bounds import Space
from raptor_jax.target.blocking import block_width, in_blocks
from raptor_jax.target.compiling import Program
from raptor_jax.target.tracing.pricing import has_open_loop, price_of
from raptor_jax.target.tracing.template import Operands, Template


class Data(NamedTuple):
    """What the programs take as arguments, so that new values need no compilation."""

    space: Space
    operands: Operands


class Setup(NamedTuple):
    """How the programs are laid out on the devices.

    Attributes:
        is_blocked: loops take a block of steps between looks at their conditions. That spares an
            accelerator its waits for the host.
    """

    mesh: Mesh | None
    is_blocked: bool


class Course(NamedTuple):
    """How the chains are advanced. Warm-up and sampling differ only in these values."""

    stride: Array
    tempering: Tempering
    partition: Partition

    @classmethod
    def of(cls, frozen: Frozen, thin: int) -> "Course":
        ones = namespace(frozen).ones_like(frozen.state.position[0])
        stride = (frozen.stride * thin).astype(np.int32)
        return cls(stride, Tempering(ones[0], ones, ones), frozen.partition)


class Constrained(NamedTuple):
    """A chunk's draws on the user's scale."""

    position: Float[Array, "chain draw d"]
    log_jacobian: Float[Array, "chain draw"]


class Valued(NamedTuple):
    """Stands for a state's log densities, where the chains carry their aux."""

    logdensity: Float[Array, " chain"]
    aux: Tree


class Programs:
    """One template's programs.

    Attributes:
        aux_shapes: of the density's second output, or `None`.
        is_differentiable: whether JAX could trace the gradient.
        price, has_solver: as in `Problem`.
        largest: the size of the density's largest array, for one point.
        is_checked: whether an adapter's density has been seen to be its library's.
        whole_runs: the programs of the method's runs, by their settings.
    """

    def __init__(self, template: Template) -> None:
        self._template, self._value = template, jax.jit(template.scalar)
        self.aux_shapes, self.is_differentiable = template.outputs[1], template.gradient is not None
        self.gradient_fault = template.gradient_fault
        (self.price, self.largest), self.has_solver = (
            price_of(template.value),
            has_open_loop(template.value),
        )
        self.block_width = block_width(self.largest, is_on_cpu())
        self.evaluate, self.aux = Program(self._evaluate, num_static=1), Program(self._aux)
        self.slopes = Program(self._slopes, num_static=2)
        self.climb = Program(self._climb, num_static=2)
        self.advance = Program(self._advance, num_static=3)
        self.weigh = Program(self._weigh, num_static=2)
        self.outputs = Program(self._split_outputs, num_static=1)
        self.gradients = Program(self._gradients)
        self.prepare = Program(self.prepared, is_brief=True)
        self.is_checked = False
        self.whole_runs: dict[Hashable, Any] = {}

    def prepared(self, data: Data) -> Data:
        return data._replace(operands=self._template.prepared(data.operands))

    def logdensity(self, data: Data, free: Float[Array, "d n"]) -> Float[Array, " n"]:
        return self._at(data, *data.space.constrain(free))

    def _at(self, data: Data, points: Float[Array, "d n"], log_jacobians: Array) -> Array:
        batched = jax.vmap(functools.partial(self._value, data.operands), 1)
        values = in_blocks(batched, self.block_width)(points)
        return jnp.where(log_jacobians > -jnp.inf, values + log_jacobians, -jnp.inf)

    def weights(self, data: Data, free: Float[Array, "d n"]) -> tuple[Array, Array]:
        """The log densities, and the very points that gave them, whose digits are their noise."""
        points, log_jacobians = data.space.constrain(free)
        points = jnp.sign(points) * stored(abs(points))
        return self._at(data, points, log_jacobians), points

    def valued(self, data: Data, free: Float[Array, "d n"]) -> tuple[Array, Tree]:
        """The log densities and the aux, from one call at each point."""
        points, log_jacobians = data.space.constrain(free)
        values, aux = jax.vmap(self._template, (None, 1))(data.operands, points)
        return jnp.where(log_jacobians > -jnp.inf, values + log_jacobians, -jnp.inf), aux

    def _split_outputs(self, mesh: Mesh | None, data: Data, rows: Float[Array, "n d"]) -> Valued:
        def outputs(rows: Array, _: Axes, data: Data) -> tuple:
            return Valued(*self.valued(data, rows.T)), None

        return split_and_gather(outputs, mesh, 0, rows, data)[0]

    def _gradients(self, data: Data, rows: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return self._gradient_of(True, data)(rows.T, rows.T)[1].T

    def _evaluate(self, setup: Setup, data: Data, points: Array) -> Array:
        def evaluate(points: Array, _: Axes, data: Data) -> tuple:
            return self.logdensity(self.prepared(data), points), None

        return split_and_gather(evaluate, setup.mesh, -1, points, data)[0]

    def _gradient_of(self, is_differentiable: bool, data: Data) -> Callable:
        logdensity = functools.partial(self.logdensity, self.prepared(data))
        return functools.partial(climbing.value_and_gradient, logdensity, is_differentiable)

    def _slopes(self, setup: Setup, is_differentiable: bool, data: Data, *inputs: Array) -> tuple:
        def slopes(inputs: tuple, _: Axes, data: Data) -> tuple:
            return climbing.slopes(self._gradient_of(is_differentiable, data), *inputs), None

        return split_and_gather(slopes, setup.mesh, -1, inputs, data)[0]

    def _climb(self, setup: Setup, is_differentiable: bool, data: Data, *inputs: Array) -> tuple:
        def climb(inputs: tuple, axes: Axes, data: Data, max_calls: Array) -> tuple:
            points, scales, normals = inputs
            evaluate = self._gradient_of(is_differentiable, data)
            return climbing.climb(
                evaluate, points, scales, normals, max_calls, setup.is_blocked, axes
            )

        return split_and_gather(climb, setup.mesh, -1, inputs[:3], data, inputs[3])

    def _advance(
        self,
        setup: Setup,
        has_gradient: bool,
        length: int,
        data: Data,
        state: State,
        course: Course,
    ) -> tuple:
        """The new (iteration, position, log density), a `frozen.Packed`, and a `Constrained`."""

        def advance_share(state: State, axes: Axes, data: Data, course: Course) -> tuple:
            data, carried = self.prepared(data), None
            if isinstance(state.logdensity, Valued):
                carried = Carried(functools.partial(self.valued, data), state.logdensity.aux)
                state = state._replace(logdensity=state.logdensity.logdensity)

            def logdensity_fn(position: Float[Array, " d"]) -> Array:
                free = position[:, None]
                return course.tempering.apply(data.space, free, self.logdensity(data, free))[0]

            stride, sizes = course.stride, (length, setup.is_blocked, carried)
            if transported.transport_of(state):
                kernel = transported.kernel(functools.partial(self.logdensity, data), has_gradient)
                state, packed = transported.advance(kernel, state, axes, stride, *sizes)
            else:
                # The state holds the shares of the moves; this weight only says that there is one.
                sampler = jumping_raptor(logdensity_fn, gradient_weight=float(has_gradient))
                label = course.partition.mode_of
                state, packed = frozen.advance(sampler, state, axes, stride, label, *sizes)
            shape = packed.position.shape
            points, log_jacobians = data.space.constrain(packed.position.reshape(-1, shape[2]).T)
            draws = Constrained(points.T.reshape(shape), log_jacobians.reshape(shape[:2]))
            if carried is not None:
                last = jax.tree.map(lambda leaf: leaf[:, -1], packed.aux)
                state = state._replace(logdensity=Valued(state.logdensity, last))
            return state, (packed, draws)

        def advance_part(chains: tuple, axes: Axes, state: State, *shared: Tree) -> tuple:
            state, outputs = advance_share(state._moved(state.iteration, *chains), axes, *shared)
            return (state.position, state.logdensity, *outputs), state.iteration

        chains, rest = (state.position, state.logdensity), state._moved(state.iteration, None, None)
        parts, iteration = split_and_gather(advance_part, setup.mesh, 0, chains, rest, data, course)
        return (iteration, *parts[:2]), *parts[2:]

    def _weigh(
        self,
        setup: Setup,
        has_aux: bool,
        data: Data,
        state: State,
        partition: Partition,
        rows: Float[Array, "n batch d"],
    ) -> tuple[Float[Array, "n batch d+4"], Tree]:
        """Each point's log p, log q, mode, log Jacobian and constrained place; and any aux."""

        def weigh(rows: Array, _: Axes, data: Data, state: State, partition: Partition) -> tuple:
            data, geometry = self.prepared(data), geometry_at(state)

            def batch(rows: Array) -> tuple:
                free, aux = rows.T, None
                if has_aux:
                    values, aux = self.valued(data, free)
                else:
                    values = self.logdensity(data, free)
                place, (points, log_jacobians) = locate(geometry, free), data.space.constrain(free)
                log_q = place.log_q + state.adaptation.tuning.log_q_offset
                modes = partition.mode_of(place.shares).astype(values.dtype)
                return jnp.vstack([values, log_q, modes, log_jacobians, points]).T, aux

            found = lax.map(batch, rows.swapaxes(0, 1))
            return jax.tree.map(lambda x: x.swapaxes(0, 1), found), None

        return split_and_gather(weigh, setup.mesh, 0, rows, data, state, partition)[0]

    def _aux(self, data: Data, points: Float[Array, "chain draw d"], values: Array) -> Tree:
        """One draw of all chains at a time, which needs no more memory than a step does."""
        over_chains = jax.vmap(functools.partial(self._template.rest, data.operands))
        rows = points.swapaxes(0, 1), values.T
        return jax.tree.map(lambda x: x.swapaxes(0, 1), lax.map(lambda x: over_chains(*x), rows))
