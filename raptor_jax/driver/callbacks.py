"""Densities that JAX cannot trace, called back on the host."""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from raptor_jax.base.backend import Array, Tree, flatten
from raptor_jax.base.checks import check_callable
from raptor_jax.space.layout import Layout


@dataclasses.dataclass(eq=False)
class _Watch:
    """XLA turns a callback's exception into text. While `sample` runs, the exception waits here
    instead, and the remaining calls return at once."""

    errors: list[BaseException] = dataclasses.field(default_factory=list)
    is_used: bool = False


_watches: list[_Watch] = []
_black_boxes: weakref.WeakSet = weakref.WeakSet()


@contextlib.contextmanager
def watch() -> Iterator[Callable[[], None]]:
    """Yields a function that raises the first exception from any black box."""
    own = _Watch()

    def check() -> None:
        if own.errors:
            raise own.errors[0]

    _watches.append(own)
    try:
        yield check
    except BaseException as error:
        own.errors.append(error)
        if own.is_used:  # let a program that is still running come to its end without the density
            with contextlib.suppress(Exception):
                jax.block_until_ready(jax.live_arrays())
        raise
    finally:
        _watches.remove(own)


def black_box(
    fn: Callable[..., Any], vectorized: bool = False, pool: Any = None
) -> Callable[..., Array]:
    """A NumPy or SciPy log density as a `logdensity_fn`.

    `rj.sample` takes its gradient-free path, and never calls `fn` outside the bounds. An exception
    from `fn` reaches the caller of `rj.sample`, with a note that gives the position.

    Args:
        fn: `fn(position, *args)` gives the log density. Its position has NumPy float64 leaves,
            and NumPy data in `args` reaches it unrounded.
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
    mapper = _Mapper(fn, vectorized, pool)

    def logdensity_fn(position: Tree, *args: Any) -> Array:
        position = jax.tree.map(jax.numpy.asarray, position)
        layout = Layout.of(position)
        dtype = layout.dtype if layout.dtype.kind == "f" else jax.dtypes.canonicalize_dtype(float)
        leaves, structure = flatten(args)
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        ranks = {i: array.ndim for i, array in arrays.items()}
        constants = [None if i in arrays else leaf for i, leaf in enumerate(leaves)]

        def call_back(flat: Array, arrays: dict[int, Array]) -> np.ndarray:
            flat, arrays = np.asarray(flat, np.float64), jax.tree.map(np.asarray, arrays)
            # Under an outer vmap the args may vary too, along the leading batch axes.
            batches = [array.shape[: array.ndim - ranks[i]] for i, array in arrays.items()]
            shape = np.broadcast_shapes(flat.shape[:-1], *batches)
            varying = np.broadcast_shapes((1,) * len(shape), *batches)
            flat, values = np.broadcast_to(flat, (*shape, layout.size)), np.empty(shape)
            for index in np.ndindex(varying):
                own = list(constants)
                for (i, array), batch in zip(arrays.items(), batches, strict=True):
                    own[i] = array[tuple(np.minimum(index, np.array(batch, int) - 1))]
                part = tuple(
                    j if n > 1 else slice(None) for j, n in zip(index, varying, strict=True)
                )
                rows = flat[part].reshape(-1, layout.size)
                found = mapper.guarded(layout, rows, structure.unflatten(own))
                values[part] = found.reshape(np.shape(values[part]))
            with np.errstate(over="ignore"):
                return values.astype(dtype)

        output = jax.ShapeDtypeStruct((), dtype)
        flat = layout.flatten(position)
        return jax.pure_callback(call_back, output, flat, arrays, vmap_method="expand_dims")

    _black_boxes.add(logdensity_fn)
    return logdensity_fn


def is_black_box(function: Callable[..., Any]) -> bool:
    return any(function is other for other in _black_boxes)


@dataclasses.dataclass(frozen=True)
class _Mapper:
    fn: Callable[..., Any]
    vectorized: bool
    pool: Any

    def guarded(self, layout: Layout, rows: np.ndarray, args: tuple) -> np.ndarray:
        if not _watches:
            return self._values(layout, rows, args, [])
        # With runs in several threads there is no telling whose call this is, so all of them stop.
        watches = list(_watches)
        for own in watches:
            own.is_used = True
        try:
            return self._values(layout, rows, args, watches)
        except BaseException as error:
            for own in watches:
                own.errors.append(error)
            return np.full(len(rows), -np.inf)

    def _values(
        self, layout: Layout, rows: np.ndarray, args: tuple, watches: list[_Watch]
    ) -> np.ndarray:
        def is_stopped() -> bool:
            return bool(watches) and all(own.errors for own in watches)

        if is_stopped():
            return np.full(len(rows), -np.inf)
        if self.vectorized:
            return _call(self.fn, args, (len(rows),), layout.unflatten(rows.copy()))
        call = functools.partial(_call, self.fn, args, ())
        positions = [jax.tree.map(lambda x: x[()], layout.unflatten(row)) for row in rows.copy()]
        if self.pool is not None:
            return np.array(list(self.pool.map(call, positions)))
        return np.array([-np.inf if is_stopped() else call(position) for position in positions])


def _call(fn: Callable[..., Any], args: tuple, shape: tuple, position: Tree) -> np.ndarray:
    try:
        output = fn(position, *args)
    except Exception as error:
        where = "the batch of positions" if shape else "the position"
        error.add_note(f"Raised by the black-box density at {where} {position!r}")
        raise
    values = np.asarray(output)
    if values.dtype.kind not in "iuf" or values.size != np.prod(shape):
        wanted = f"one real number for each of the {shape[0]} positions" if shape else "a scalar"
        came = "None" if output is None else f"{values.dtype} of shape {values.shape}"
        raise ValueError(
            f"The black-box density must return {wanted}, but returned {came}. Sum its terms over "
            "the parameters, and check the vectorized flag."
        )
    return values.reshape(shape)
