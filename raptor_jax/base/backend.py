"""Array code that runs on NumPy when its inputs are concrete, and on JAX when they are traced.

The bookkeeping of warm-up and diagnostics is many small operations. XLA would take far longer to
compile them than NumPy takes to run them, yet they must also work under `jax.jit` and `jax.vmap`.
So they are written once, with fixed shapes and masks, against the helpers here.
"""

import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Array: TypeAlias = Any
"""A NumPy or JAX array."""

Tree: TypeAlias = Any
"""A pytree of arrays."""

P = ParamSpec("P")
T = TypeVar("T")

_NUMPY_TYPES = np.ndarray, np.generic


def namespace(*trees: Tree) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, otherwise `numpy`."""
    # Warm-up asks thousands of times, and `isinstance` is slow for `jax.Array`.
    for leaf in jax.tree_util.tree_leaves(trees):
        if not isinstance(leaf, _NUMPY_TYPES) and isinstance(leaf, jax.Array):
            return jnp
    return np


def is_traced(*trees: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def without_derivatives(tree: Tree) -> Tree:
    """Under `jax.grad` alone, traced leaves become plain arrays again."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Keep matrix products off the reduced-precision units of GPUs and TPUs."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def stored(values: Array) -> Array:
    """Make XLA compute non-negative `values` once, in a kernel of their own.

    JAX 0.10 drops optimisation barriers on CPUs, but cannot see that this loop never runs.
    """
    if namespace(values) is np:
        return values
    first = (0,) * values.ndim
    return lax.platform_dependent(
        values,
        cpu=lambda values: lax.while_loop(lambda x: x[first] < 0, lambda x: x + 1, values),
        default=lax.optimization_barrier,
    )


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    if namespace(carry) is jnp:
        return lax.while_loop(condition, body, carry)
    while condition(carry):
        carry = body(carry)
    return carry


def when(is_wanted: Array, function: Callable[[T], T], carry: T) -> T:
    """`function(carry)` if it is wanted, and otherwise `carry`. This is for the host alone."""
    return function(carry) if is_wanted else carry


def repeat(count: int, body: Callable[[Array, T], T], carry: T) -> T:
    """Apply `body(index, carry)` `count` times."""
    if namespace(carry) is jnp:
        return lax.fori_loop(0, count, body, carry)
    for index in range(count):
        carry = body(index, carry)
    return carry


def scan(body: Callable, carry: T, rows: Tree, reverse: bool = False) -> tuple[T, Tree]:
    """As `lax.scan`."""
    if namespace(carry, rows) is jnp:
        return lax.scan(body, carry, rows, reverse=reverse)
    outputs, sign = [], -1 if reverse else 1
    for index in range(len(jax.tree.leaves(rows)[0]))[::sign]:
        carry, output = body(carry, jax.tree.map(operator.itemgetter(index), rows))
        outputs.append(output)
    return carry, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs[::sign])


def with_row(array: Array, index: Array, row: Array) -> Array:
    """NumPy writes in place, so the caller must not use `array` again."""
    if namespace(array, index, row) is jnp:
        return array.at[index].set(row)
    array[index] = row
    return array


def choose(mask: Array, chosen: T, other: T) -> T:
    """`where` over pytrees, with `mask` lined up against each leaf's leading axes."""
    xp = namespace(mask, chosen, other)
    mask = xp.asarray(mask)

    def select(left: Array, right: Array) -> Array:
        return xp.where(mask.reshape(mask.shape + (1,) * (xp.ndim(left) - mask.ndim)), left, right)

    return jax.tree.map(select, chosen, other)


def take(tree: T, indices: Array) -> T:
    """Index the leading axis of every leaf."""
    xp = namespace(tree, indices)
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[indices], tree)


def join(*trees: T) -> T:
    """Concatenate matching leaves along their leading axis."""
    xp = namespace(trees)
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *trees)


def in_pieces(function: Callable[..., Array], points: Array, *rows: Array) -> Array:
    """`function(*rows)`, where each row makes a copy of `points`; NumPy takes a few at a time."""
    if namespace(points, rows) is jnp:
        return function(*rows)
    width = max(2**16 // max(points.size, 1), 1)
    starts = range(0, len(rows[0]), width)
    return np.concatenate([function(*(row[i : i + width] for row in rows)) for i in starts])


def weighted_sums(
    function: Callable[..., Array], centres: Array, points: Array, weights: Array
) -> Array:
    """`function(centres, points, weights)`, which sums over the points for each row of weights.

    NumPy skips the points that together hold under a thousandth of a row's weight: most of them,
    when there are many components.
    """
    if namespace(centres, points, weights) is jnp:
        return function(centres, points, weights)
    if points.size < 2**12:
        return function(centres, points, weights)
    is_heavy = weights > 1e-3 * weights.mean(1, keepdims=True)
    rows = zip(centres, weights, map(np.flatnonzero, is_heavy), strict=True)
    return np.concatenate([function(c[None], points.take(i, 1), w[i][None]) for c, w, i in rows])


def grouped_products(matrices: Array, labels: Array, vectors: Array) -> Array:
    """Each column of `vectors` times the matrix at its label. The labels must be sorted."""
    if namespace(matrices, labels, vectors) is jnp:
        return lax.fori_loop(
            0,
            len(matrices),
            lambda k, done: jnp.where((labels == k)[None], matrices[k] @ vectors, done),
            jnp.zeros_like(vectors),
        )
    groups = np.split(vectors, np.searchsorted(labels, np.arange(1, len(matrices))), axis=1)
    return np.concatenate(list(map(np.matmul, matrices, groups)), axis=1)


def pack(tree: T, keep: Array, size: int) -> T:
    """Up to `size` rows, with the kept ones first and in order.

    Traced shapes cannot shrink, so dropped rows may remain there: callers mark them as empty.
    """
    xp = namespace(tree, keep)
    index = np.flatnonzero(keep) if xp is np else xp.argsort(~keep, stable=True)
    return take(tree, index[:size])


def resample(weights: Array, count: int, offset: Array = 0.5) -> Array:
    """Systematic resampling: `count` sorted indices."""
    xp = namespace(weights, offset)
    cumulative = xp.cumsum(weights)
    marks = (xp.arange(count, dtype=weights.dtype) + offset) * (cumulative[-1] / count)
    # Rounding must not carry a mark past the last index that has any weight.
    return xp.searchsorted(cumulative, xp.minimum(marks, cumulative[-1]))


def label_order(labels: Array) -> Array:
    """A stable argsort of small integers. XLA sorts one array several times faster than a pair."""
    if namespace(labels) is np:
        return np.argsort(labels, stable=True)
    count = len(labels)
    return (
        jnp.sort(
            labels.astype(np.uint32) * count + jnp.arange(count, dtype=np.uint32), stable=False
        )
        % count
    )


def ranks(values: Array) -> Array:
    """Zero for the largest, one for the next, and so on."""
    xp = namespace(values)
    return xp.argsort(xp.argsort(-values, stable=True))


def one_hot(labels: Array, size: int, dtype: Any) -> Array:
    """Indicators of shape (size, n) for labels of shape (n,)."""
    xp = namespace(labels)
    return (xp.arange(size, dtype=labels.dtype)[:, None] == labels[None]).astype(dtype)


def count_labels(labels: Array, size: int, weights: Array) -> Array:
    """The total weight of each label from 0 to `size` - 1."""
    if namespace(labels, weights) is np:
        return np.bincount(labels.ravel(), weights.ravel(), size)
    return jnp.bincount(labels.ravel(), weights.ravel(), length=size)


def label_maxima(labels: Array, size: int, values: Array) -> Array:
    """The largest value with each label, or minus infinity."""
    if namespace(labels, values) is jnp:
        return jax.ops.segment_max(values, labels, size)
    maxima = np.full(size, -np.inf)
    np.maximum.at(maxima, labels, values)
    return maxima


def finite_or_lowest(values: Array) -> Array:
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, -np.inf)


def tiny(array: Array) -> float:
    """A floor for divisors that leaves room to divide by it."""
    return float(np.finfo(array.dtype).tiny) ** 0.5


def divide(numerator: Array, denominator: Array) -> Array:
    """Divide by a non-negative array, with 0 / 0 = 0."""
    return numerator / namespace(denominator).maximum(denominator, tiny(denominator))


def normalize(weights: Array) -> Array:
    """Scale to sum to one over the leading axis."""
    return divide(weights, weights.sum(0, keepdims=True))


def logsumexp(terms: Array) -> Array:
    """Over the leading axis."""
    xp = namespace(terms)
    top = xp.maximum(terms.max(0), float(np.finfo(terms.dtype).min))
    return top + xp.log(xp.exp(terms - top[None]).sum(0))


def softmax(terms: Array) -> Array:
    """Over the leading axis; all zeros where every term is minus infinity."""
    xp = namespace(terms)
    top = xp.maximum(terms.max(0, keepdims=True), float(np.finfo(terms.dtype).min))
    return normalize(xp.exp(terms - top))


def diagonal(matrices: Array) -> Array:
    return namespace(matrices).diagonal(matrices, axis1=-2, axis2=-1)


def diagonal_matrices(entries: Array) -> Array:
    """Matrices of shape (K, d, d) from their diagonals of shape (K, d)."""
    xp = namespace(entries)
    return xp.where(xp.eye(entries.shape[1], dtype=bool)[None], entries[:, :, None], 0)


def flatten(tree: Tree, is_leaf: Callable[[Any], bool] | None = None) -> tuple[list, Any]:
    """`jax.tree.flatten`, with a structure that type checkers can use."""
    return jax.tree.flatten(tree, is_leaf)


def is_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def as_tuples(node: Any) -> Any:
    """Nested lists, as JSON gives them back, in a form that can be hashed."""
    return tuple(map(as_tuples, node)) if isinstance(node, list | tuple) else node
