"""The compiled programs that `sample` runs, kept from one call to the next."""

import collections
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from raptor_jax.base.backend import Array, Tree, full_precision, is_traced, is_x64, namespace
from raptor_jax.driver.compiling import Program
from raptor_jax.driver.fingerprint import fingerprint
from raptor_jax.samplers import frozen
from raptor_jax.samplers.arguments import abstract_position, check_scalar, trace_density
from raptor_jax.samplers.jumping import jumping_raptor
from raptor_jax.samplers.kernel import Axes
from raptor_jax.samplers.sharding import split_chains
from raptor_jax.samplers.state import State
from raptor_jax.space.bounds import Space
from raptor_jax.space.layout import Layout
from raptor_jax.warmup.modes import Partition
from raptor_jax.warmup.plan import Frozen
from raptor_jax.warmup.search import climbing
from raptor_jax.warmup.tempering import Tempering

_CACHE_SIZE = 16


class Data(NamedTuple):
    """What the programs take as arguments, so that new values need no compilation."""

    space: Space
    arrays: list[Array | None]
    """The leaves of `args` that are traced."""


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
    """One density's programs. The user's function is traced once, and shared by them all.

    Attributes:
        aux_shapes: of the density's second output, or `None`.
        whole_runs: the jitted functions of traced calls, by their settings.
        is_traced: whether it closes over a traced value.
    """

    def __init__(
        self, fn: Callable[[Tree, list], Any], layout: Layout, has_aux: bool, data: Data
    ) -> None:
        self._fn, self._layout, self._has_aux = jax.jit(fn), layout, has_aux
        position = abstract_position(layout)
        output = full_precision(trace_density)(self._fn, position, data.arrays)
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                "With has_aux=True, logdensity_fn must return a pair (log density, aux), but it "
                f"returned {output}. Return both, or drop has_aux."
            )
        check_scalar(output[0] if has_aux else output)
        self.aux_shapes = output[1] if has_aux else None
        traced = full_precision(self._fn.trace)(position, data.arrays)
        self.is_traced = is_traced(traced.jaxpr.consts)

        self.evaluate, self.aux = Program(self._logdensity), Program(self._aux)
        self.climb = Program(self._climb, num_static=1)
        self.advance = Program(self._advance, num_static=2)
        self.whole_runs: dict[Hashable, Callable] = {}
        self._is_differentiable: bool | None = None

    def is_differentiable(self, data: Data, population: int) -> bool:
        """Whether JAX can trace the gradient."""
        if self._is_differentiable is None:
            points = jax.ShapeDtypeStruct((self._layout.size, population), self._layout.dtype)
            try:
                self.climb.trace(True, data, points, points, points, np.int32(1))
                self._is_differentiable = True
            except (ValueError, TypeError, NotImplementedError):
                self._is_differentiable = False
        return self._is_differentiable

    def _logdensity(self, data: Data, free: Float[Array, "d n"]) -> Float[Array, " n"]:
        points, log_jacobians = data.space.constrain(free)
        output = jax.vmap(lambda x: self._fn(self._layout.unflatten(x), data.arrays), 1)(points)
        values = jnp.asarray(output[0] if self._has_aux else output, free.dtype)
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
        return jax.vmap(jax.vmap(lambda x: self._fn(self._layout.unflatten(x), data.arrays)[1]))(
            points
        )


_cache: collections.OrderedDict[Hashable, Programs] = collections.OrderedDict()


class Arguments(NamedTuple):
    """`args`, with each leaf in one of two lists and `None` in the other."""

    structure: Any
    arrays: list[Array | None]
    constants: list[Any]


def split_args(args: Any, is_exact: bool = False) -> Arguments:
    """Arrays and floats are traced. Other leaves, such as ints and strings, are compiled in.

    With `is_exact`, so is any leaf that JAX would narrow to 32 bits.
    """
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, but got a {type(args).__name__}. For one argument, write "
            "args=(data,)."
        )
    leaves, structure = jax.tree.flatten(tuple(args))

    def is_array(leaf: Any) -> bool:
        is_numpy = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
        if is_exact and (is_numpy or isinstance(leaf, float)):
            return jax.dtypes.canonicalize_dtype(np.result_type(leaf)) == np.result_type(leaf)
        return is_numpy or isinstance(leaf, jax.Array | float)

    arrays = [leaf if is_array(leaf) else None for leaf in leaves]
    constants = [None if is_array(leaf) else leaf for leaf in leaves]
    return Arguments(structure, arrays, constants)


def programs_for(
    logdensity_fn: Callable, args: Arguments, has_aux: bool, layout: Layout, space: Space
) -> tuple[Programs, Data]:
    """The density's programs, reused if neither its code nor the data it can reach has changed."""
    structure, arrays, constants = args
    data = Data(space, arrays)
    types = tuple(None if array is None else _type_of(array) for array in arrays)

    def with_args(position: Tree, arrays: list) -> Any:
        pairs = zip(arrays, constants, strict=True)
        return logdensity_fn(
            position, *structure.unflatten([c if a is None else a for a, c in pairs])
        )

    def key() -> Hashable:
        reach = fingerprint((logdensity_fn, constants))
        setting = is_x64(), jax.default_device.value
        return reach, structure, types, has_aux, layout, setting

    programs = _cache.pop(key(), None)
    if programs is None:
        programs = Programs(with_args, layout, has_aux, data)
    if not programs.is_traced:
        _cache[key()] = programs  # after tracing, which may have changed what the density reaches
        while len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
    return programs, data


def _type_of(array: Array) -> Hashable:
    kind = jax.typeof(array)
    placement = (
        array.sharding
        if isinstance(array, jax.Array) and not is_traced(array) and array.committed
        else None
    )
    return kind.shape, kind.dtype, kind.weak_type, placement
