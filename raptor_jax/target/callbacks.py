"""Densities that JAX cannot trace, called back on the host."""

import contextlib
import contextvars
import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from raptor_jax.base.backend import Array, Tree, flatten, is_traced
from raptor_jax.base.checks import check_callable
from raptor_jax.base.host import call_host
from raptor_jax.space.integers import TypedLayout
from raptor_jax.space.layout import Layout, is_number_list
from raptor_jax.space.rest import Rest
from raptor_jax.target.tracing.handles import Handle, calling

Forms = dict["BlackBox", Tree]
"""The shapes of what each black box returns for one position, or `None` while they are unknown."""

_forms: contextvars.ContextVar[Forms | None] = contextvars.ContextVar("forms", default=None)
_black_boxes: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def watch(handle: Handle) -> Iterator[Callable[[], None]]:
    """Yields a function that raises the first exception from any of the handle's black boxes."""

    def check() -> None:
        if handle.errors:
            raise handle.errors[0]

    handle.is_watched = True
    try:
        yield check
    except BaseException as error:
        handle.errors.append(error)
        if handle.callbacks:  # let a program that is still running come to its end
            with contextlib.suppress(Exception):
                jax.block_until_ready(jax.live_arrays())
        raise


@contextlib.contextmanager
def dry_run() -> Iterator[Forms]:
    """In this block a black box notes what a plain call returns, and is then traced to match."""
    forms: Forms = {}
    token = _forms.set(forms)
    try:
        yield forms
    finally:
        _forms.reset(token)


def black_box(
    fn: Callable[..., Any], vectorized: bool = False, pool: Any = None
) -> Callable[..., Array]:
    """A NumPy or SciPy log density as a `logdensity_fn`.

    `rj.sample` takes its gradient-free path, and never calls `fn` outside the bounds. An exception
    from `fn` reaches the caller of `rj.sample`, with a note that gives the position.

    Args:
        fn: `fn(position, *args)` gives the log density. Its position has NumPy float64 leaves,
            and NumPy data in `args` reaches it unrounded. Under `rj.sample(..., has_aux=True)` it
            gives (log density, aux), where aux holds numbers or arrays of fixed shapes.
        vectorized: `fn` takes a batch of positions with a leading axis, and returns one value each.
        pool: anything with a `map(function, items)` method, such as a process pool, over which each
            batch is spread. Start processes with the "spawn" method: JAX does not survive a fork.

    Example:
        >>> from scipy import stats
        >>> logdensity_fn = rj.black_box(stats.gamma(3).logpdf, vectorized=True)
        >>> result = rj.sample(0, logdensity_fn, 1.0, bounds=(0, np.inf), progress=False)
        >>> round(float(result.draws.mean()), 1)
        3.0
    """
    check_callable("fn", fn)
    if pool is not None and (vectorized or not callable(getattr(pool, "map", None))):
        raise TypeError(
            "pool must have a map method and cannot be combined with vectorized=True, but got a "
            f"{type(pool).__name__} with vectorized={vectorized}. Pass one of the two."
        )
    box = BlackBox(fn, vectorized, pool)

    def logdensity_fn(position: Tree, *args: Any) -> Array:
        rest = Rest.of(position)
        position = jax.tree.map(jax.numpy.asarray, rest.removed(position))
        forms = _forms.get()
        layout = (
            Layout.of(position)
            if forms is None and not is_traced(position)
            else TypedLayout.like(position)
        )
        dtypes = (leaf.dtype for leaf in jax.tree.leaves(position) if leaf.dtype.kind == "f")
        dtype = next(dtypes, jax.dtypes.canonicalize_dtype(float))
        flat = layout.flatten(jax.tree.map(lambda leaf: leaf.astype(dtype), position))
        build = functools.partial(_position, layout, rest)
        if forms is not None and not is_traced(flat, args):
            output, forms[box] = box.run_dry(build, np.asarray(flat, np.float64), args, dtype)
            return output
        form = None if forms is None else forms.setdefault(box, None)
        form = jax.ShapeDtypeStruct((), dtype) if form is None else form
        return _call_back(box, build, form, flat, args)

    _black_boxes[logdensity_fn] = box
    return logdensity_fn


def box_of(function: Callable[..., Any]) -> "BlackBox | None":
    """What is behind a function that `black_box` returned."""
    return next((box for other, box in _black_boxes.items() if function is other), None)


def call_directly(
    box: "BlackBox", form: Tree, layout: Layout, rest: Rest, rows: Array, wanted: Array, args: tuple
) -> list[Array]:
    """The leaves of the outputs at flat positions, of which only the `wanted` ones are called."""
    outputs, build = _blank(form, (len(rows),)), functools.partial(_position, layout, rest)
    if wanted.any():
        for whole, part in zip(outputs, box.guarded(build, form, rows[wanted], args), strict=True):
            whole[wanted] = part
    return outputs


def _call_back(box: "BlackBox", build: Callable, form: Tree, flat: Array, args: tuple) -> Tree:
    leaves, structure = flatten(args)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
    ranks = {i: array.ndim for i, array in arrays.items()}
    constants = [None if i in arrays else leaf for i, leaf in enumerate(leaves)]

    def on_host(flat: Array, arrays: dict[int, Array]) -> Tree:
        flat, arrays = np.asarray(flat, np.float64), jax.tree.map(np.asarray, arrays)
        # Under an outer vmap the args may vary too, along the leading batch axes.
        batches = [array.shape[: array.ndim - ranks[i]] for i, array in arrays.items()]
        shape = np.broadcast_shapes(flat.shape[:-1], *batches)
        varying = np.broadcast_shapes((1,) * len(shape), *batches)
        flat, outputs = np.broadcast_to(flat, (*shape, flat.shape[-1])), _blank(form, shape)
        for index in np.ndindex(varying):
            own = list(constants)
            for (i, array), batch in zip(arrays.items(), batches, strict=True):
                own[i] = array[tuple(np.minimum(index, np.array(batch, int) - 1))]
            part = tuple(j if n > 1 else slice(None) for j, n in zip(index, varying, strict=True))
            rows = flat[part].reshape(-1, flat.shape[-1])
            found = box.guarded(build, form, rows, structure.unflatten(own))
            for output, values in zip(outputs, found, strict=True):
                output[part] = values.reshape(np.shape(output[part]))
        return jax.tree.unflatten(jax.tree.structure(form), outputs)

    return call_host(on_host, form, flat, arrays, vmap_method="expand_dims")


def _blank(form: Tree, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The leaves of the outputs for positions that lie outside the support."""
    outputs = [np.zeros(shape + leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(form)]
    outputs[0][...] = -np.inf
    return outputs


@dataclasses.dataclass(frozen=True, eq=False)
class BlackBox:
    fn: Callable[..., Any]
    vectorized: bool
    pool: Any

    def run_dry(self, build: Callable, flat: np.ndarray, args: tuple, dtype: Any) -> tuple:
        """The output at one position, and its form if the log density is finite."""
        shape = (1,) if self.vectorized else ()
        output = _call(self.fn, args, shape, build(flat.reshape(*shape, -1)))
        if not isinstance(output, tuple | list) or len(output) != 2:
            value = _values(output, shape).reshape(())
            return value, jax.ShapeDtypeStruct((), dtype) if np.isfinite(value) else None
        value, (leaves, structure) = _values(output[0], shape).reshape(()), _aux(output[1])
        leaves = [leaf.reshape(leaf.shape[len(shape) :]) for leaf in leaves]
        kinds = [
            jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype)) for x in leaves
        ]
        form = jax.ShapeDtypeStruct((), dtype), structure.unflatten(kinds)
        return (value, structure.unflatten(leaves)), form if np.isfinite(value) else None

    def guarded(self, build: Callable, form: Tree, rows: np.ndarray, args: tuple) -> list[Array]:
        """The leaves of the outputs at each row."""
        handle, outputs = calling.get(), _blank(form, (len(rows),))
        errors = handle.errors if handle and handle.is_watched else None
        shape = (len(rows),) if self.vectorized else ()
        call = functools.partial(_call, self.fn, args, shape)
        positions = list(map(build, [rows.copy()] if self.vectorized else rows.copy()))
        try:
            if errors:
                return outputs
            found = map(call, positions) if self.pool is None else self.pool.map(call, positions)
            for index, output in enumerate(found):
                _fill(outputs, slice(None) if self.vectorized else index, form, output, shape)
                if errors:
                    break
        except BaseException as error:
            if errors is None:
                raise
            errors.append(error)
        return outputs


def _position(layout: Layout, rest: Rest, flat: np.ndarray) -> Tree:
    return rest.restored(jax.tree.map(lambda leaf: leaf[()], layout.unflatten(flat)))


def _call(fn: Callable[..., Any], args: tuple, shape: tuple, position: Tree) -> Any:
    try:
        return fn(position, *args)
    except Exception as error:
        where = "the batch of positions" if shape else "the position"
        error.add_note(f"Raised by the black-box density at {where} {position!r}")
        raise


def _fill(outputs: list[np.ndarray], place: Any, form: Tree, output: Any, shape: tuple) -> None:
    """Check what one call returned, and put it in its place."""
    is_pair = isinstance(form, tuple) and isinstance(output, tuple | list) and len(output) == 2
    values = _values(output[0] if is_pair else output, shape)
    with np.errstate(over="ignore"):
        outputs[0][place] = values
    # Outside the support, the aux is never kept.
    if not isinstance(form, tuple) or not np.isfinite(values).any():
        return
    leaves, structure = _aux(output[1] if is_pair else None)
    if structure != jax.tree.structure(form[1]) or not all(
        leaf.shape == shape + whole.shape[1:] and np.can_cast(leaf.dtype, whole.dtype, "same_kind")
        for leaf, whole in zip(leaves, outputs[1:], strict=True)
    ):
        raise ValueError(
            f"The black box must return one form of aux wherever it is finite, but gave {form[1]} "
            f"for one position, and then {output!r:.200}. Keep the shapes and dtypes fixed."
        )
    for leaf, whole in zip(leaves, outputs[1:], strict=True):
        if leaf.dtype.kind in "iu" and (leaf.astype(whole.dtype) != leaf).any():
            raise ValueError(
                f"A black box's aux must fit, but {whole.dtype} cannot hold {leaf!r:.80}. "
                'Switch on 64 bits with jax.config.update("jax_enable_x64", True).'
            )
        whole[place] = leaf


def _values(output: Any, shape: tuple) -> np.ndarray:
    is_pair = isinstance(output, tuple) and len(output) == 2 and shape != (2,)
    values = np.asarray(None if is_pair else output)
    if values.dtype.kind not in "iuf" or values.size != math.prod(shape):
        wanted = f"one real number for each of the {shape[0]} positions" if shape else "a scalar"
        came = "None" if output is None else f"{values.dtype} of shape {values.shape}"
        remedy = "Sum its terms over the parameters, and check the vectorized flag"
        if is_pair:
            came, remedy = "a pair", "For (log density, aux), pass has_aux=True to rj.sample"
        raise ValueError(
            f"The black-box density must return {wanted}, but returned {came}. {remedy}."
        )
    return values.reshape(shape)


def _aux(aux: Any) -> tuple[list[np.ndarray], Any]:
    leaves, structure = flatten(aux, is_leaf=is_number_list)
    for leaf in leaves:
        if np.asarray(leaf).dtype.kind not in "biufc":
            raise TypeError(
                f"A black box's aux must hold numbers or arrays, but holds {leaf!r:.80}. Leave it "
                "out, or return a code for it."
            )
    return list(map(np.asarray, leaves)), structure
