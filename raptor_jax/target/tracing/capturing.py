"""Tracing a function afresh, which alone sees all that it reads."""

import gc
import itertools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from raptor_jax.base.backend import Array, Tree, full_precision, is_traced, is_x64
from raptor_jax.target.tracing.handles import Handle
from raptor_jax.target.tracing.reading import Reader, digest
from raptor_jax.target.tracing.template import Operands, Template

_WIDE = tuple(map(np.dtype, ("f8", "i8", "u8", "c16")))
_occasion, _occasions = jax.make_user_context(None), itertools.count()


class Original(NamedTuple):
    """A function as JAX traced it, with all its own derivatives.

    Attributes:
        jaxpr: takes the `data`, and then the flat inputs.
        data: what the function closed over, and the arrays in its arguments.
    """

    jaxpr: Any
    data: list[Array]

    def first(self, data: list[Array], points: Array) -> Array:
        """The first result at each row, given other data."""
        return jax.vmap(lambda point: core.jaxpr_as_fun(self.jaxpr)(*data, point)[0])(points)


class Capture(NamedTuple):
    """A function as it was when it was traced."""

    template: Template
    operands: Operands
    handle: Handle
    original: Original | None = None
    """If any of the data is traced, and the function has a gradient."""

    @property
    def is_traced(self) -> bool:
        """Whether it was made inside a caller's trace."""
        return is_traced(self.operands, jax.device_put(np.zeros(())))

    @property
    def lasting_operands(self) -> Operands:
        """For a caller's own program, which may run long after this object is gone."""
        handle = self.handle.traced() if self.handle.callbacks else None
        return self.operands._replace(handle=handle)

    def without_data(self) -> "Capture":
        return Capture(self.template, Operands([], {}, None), self.handle)

    def with_operands(self, operands: Operands) -> "Capture":
        """Under a handle of its own, which has met no error yet."""
        handle = Handle(self.handle.callbacks)
        number = handle.number if handle.callbacks else None
        return Capture(self.template, operands._replace(handle=number), handle)

    @property
    def mark(self) -> int:
        """Changes with the code or the data. It holds within one process."""
        data = jax.tree.leaves(self.operands._replace(handle=None))
        return hash((self.template, *map(digest, data)))


class Arguments(NamedTuple):
    """`args`, with each leaf in one of two lists and `None` in the other."""

    structure: Any
    arrays: list[Array | None]
    constants: list[Any]

    def joined(self, arrays: list[Array | None]) -> tuple:
        pairs = zip(arrays, self.constants, strict=True)
        return self.structure.unflatten([c if a is None else a for a, c in pairs])


def split_args(args: Any, is_exact: bool = False) -> Arguments:
    """Arrays and floats are traced. Other leaves, such as ints and tables, arrive as they are.

    With `is_exact`, so does any leaf that JAX would narrow to 32 bits.
    """
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, but got a {type(args).__name__}. For one argument, write "
            "args=(data,)."
        )
    leaves, structure = jax.tree.flatten(tuple(args))

    def is_array(leaf: Any) -> bool:
        is_numpy = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
        is_numpy &= not isinstance(leaf, np.ma.MaskedArray)
        if is_exact and (is_numpy or isinstance(leaf, float)):
            return jax.dtypes.canonicalize_dtype(np.result_type(leaf)) == np.result_type(leaf)
        return is_numpy or isinstance(leaf, jax.Array | float)

    arrays = [leaf if is_array(leaf) else None for leaf in leaves]
    constants = [None if is_array(leaf) else leaf for leaf in leaves]
    return Arguments(structure, arrays, constants)


@full_precision
def capture(
    function: Callable[..., Tree], inputs: tuple, args: Arguments, has_gradient: bool = False
) -> Capture:
    """Trace `function(*inputs, *args)`. Only the shapes and dtypes of `inputs` matter.

    With `has_gradient`, also trace the gradient of its first result by its one input, if JAX can.
    """
    found = _read(function, inputs, args, has_gradient, is_wary=True)
    if found is None:
        # JAX remembers its trace of a jitted helper or a loop's body, and with it their globals.
        # It keeps these new traces too, so this is not done without need.
        with _occasion(next(_occasions)):
            found = _read(function, inputs, args, has_gradient, is_wary=False)
    assert found is not None
    (template, arrays, scalars, callbacks, original), found = found, None
    copies = {i: weakref.ref(array) for i, array in enumerate(arrays) if _may_be_copy(array)}
    arrays = [array if isinstance(array, jax.Array) else _narrowed(array) for array in arrays]
    for index, source in _sources(copies).items():
        arrays[index] = _narrowed(source)
    handle = Handle(callbacks)
    operands = Operands(arrays, scalars, handle.number if callbacks else None)
    return Capture(template, operands, handle, original)


def _read(
    function: Callable[..., Tree], inputs: tuple, args: Arguments, has_gradient: bool, is_wary: bool
) -> tuple[Template, list[Array], dict[str, Array], list[Callable], Original | None] | None:
    """The template and its data. With `is_wary`, `None` if any of it may be an old trace."""

    # JAX knows a function by its identity, so this must be a new one.
    def with_args(arrays: list, inputs: tuple) -> Tree:
        return function(*inputs, *args.joined(arrays))

    arrays = [_narrowed(x) if isinstance(x, np.ndarray) else x for x in args.arrays]
    closed, outputs = jax.make_jaxpr(with_args, return_shape=True)(arrays, inputs)
    reader, leaves = Reader(), jax.tree.leaves(arrays)
    # Each argument is an operand of its own, even if it is given twice.
    given = [("array", index) for index in range(len(leaves))]
    reader.arrays += leaves
    reader.key += closed.in_avals[: len(leaves)]
    value, gradient, fault = reader.block(closed, given), None, ""

    def first(leaves: list[Array], point: Array) -> Array:
        return core.jaxpr_as_fun(closed)(*leaves, point)[0]

    if has_gradient and not (is_wary and reader.has_inner_code):
        try:
            slope = jax.make_jaxpr(jax.value_and_grad(first, 1))(leaves, *inputs)
        except (ValueError, TypeError, NotImplementedError) as error:
            fault = "" if reader.callbacks else f"JAX could not trace it: {_first_sentence(error)}"
        else:
            gradient = reader.block(slope, given)
    if is_wary and reader.has_inner_code:
        return None
    key = *reader.key, jax.tree.structure(outputs), jax.threefry_partitionable.value
    template = Template(key, reader.is_reusable, outputs, value, gradient, reader.fixed, fault)
    scalars = {kind: np.stack(values) for kind, values in reader.scalars.items()}
    is_wanted = gradient is not None and is_traced(reader.arrays)
    original = _opened(closed, leaves, *inputs) if is_wanted else None
    return template, reader.arrays, scalars, reader.callbacks, original


def _opened(closed: Any, leaves: list[Array], point: Any) -> Original:
    """With the constants as inputs, so that a rule for its derivative need close over no tracer."""

    def run(constants: list[Array], leaves: list[Array], point: Array) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves, point)[:1]

    return Original(jax.make_jaxpr(run)(closed.consts, leaves, point), [*closed.consts, *leaves])


def _first_sentence(error: Exception) -> str:
    return str(error).split("\n")[0].split(". ")[0].rstrip(".") or type(error).__name__


def _narrowed(array: Any) -> np.ndarray:
    array = np.asarray(array)
    with np.errstate(over="ignore"):
        return np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype))


def _may_be_copy(array: Any) -> bool:
    return not is_x64() and isinstance(array, np.ndarray) and type(array) is not np.ndarray


def _sources(copies: dict[int, weakref.ref]) -> dict[int, np.ndarray]:
    """The 64-bit NumPy arrays behind those of JAX's 32-bit copies that have outlived our trace.

    While any jitted function holds such a copy, JAX hands it out again, although its source may
    have been edited since. JAX finds the copy by a weak reference to the source, and so can we.
    """
    held = {index: copy for index, link in copies.items() if (copy := link()) is not None}
    if not held:
        return {}
    shapes = {copy.shape for copy in held.values()}
    sources: dict[int, np.ndarray] = {}
    # `isinstance` would look through proxies, and fail on a dead one.
    for source in [link() for link in gc.get_objects() if type(link) is weakref.ref]:
        if type(source) is np.ndarray and source.shape in shapes and source.dtype in _WIDE:
            own = jax.make_jaxpr(lambda source=source: source)().consts
            sources |= {i: source for i, copy in held.items() if any(copy is c for c in own)}
    return sources
