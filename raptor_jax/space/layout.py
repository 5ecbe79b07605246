"""Pytrees of floats to and from flat vectors, in `ravel_pytree` order."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from raptor_jax.base.backend import Array, Tree, flatten, is_traced, namespace


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, leaf shapes and dtype of one position."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    labels: tuple[str, ...] | None = None
    """The leaves' names, where a structure that was read from a file no longer gives them."""

    @classmethod
    def of(cls, tree: Tree, batch_axes: int = 0) -> "Layout":
        leaves, structure = flatten(tree)
        return cls(structure, tuple(leaf.shape[batch_axes:] for leaf in leaves), leaves[0].dtype)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def leaf_names(self) -> list[str]:
        """A name for each leaf; "x" stands for a bare array."""
        if self.labels is not None:
            return list(self.labels)
        skeleton = self.structure.unflatten(range(len(self.shapes)))
        names = []
        for path, _ in jax.tree.leaves_with_path(skeleton):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            is_anonymous = not path or isinstance(path[0], jax.tree_util.SequenceKey)
            names.append(f"x{name}" if is_anonymous else name)
        return names

    @property
    def names(self) -> list[str]:
        """A name for each coordinate of the flat vector, such as "beta[2]"."""
        return [
            f"{name}[{', '.join(map(str, index))}]" if index else name
            for name, shape in zip(self.leaf_names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def describe(self, flat: np.ndarray, is_plain: bool = True) -> str:
        """One position as text. Unless it `is_plain`, the user knows it on another scale."""
        pairs = [f"{name} = {value:.6g}" for name, value in zip(self.names, flat, strict=True)]
        text = ", ".join(pairs if len(pairs) <= 24 else [*pairs[:24], "..."])
        return text if is_plain else f"{text} (unconstrained)"

    def flatten(self, tree: Tree) -> Array:
        """Leaves of shape (*batch, ...) to an array of shape (*batch, size)."""
        parts = [
            leaf.reshape((*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape)))
            for leaf, shape in zip(jax.tree.leaves(tree), self.shapes, strict=True)
        ]
        return parts[0] if len(parts) == 1 else namespace(parts).concatenate(parts, axis=-1)

    def unflatten(self, flat: Array) -> Tree:
        """The inverse of `flatten`."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return self.structure.unflatten(leaves)


def is_number_list(node: Any) -> bool:
    """Whether `node` is a list of numbers, or a list of equally shaped such lists."""
    if not isinstance(node, list) or not node:
        return False
    if all(isinstance(item, int | float | np.number | np.bool_) for item in node):
        return True
    return all(map(is_number_list, node)) and len({np.shape(item) for item in node}) == 1


def as_floats(name: str, tree: Tree, dtype: Any = None) -> Tree:
    """`tree` with arrays of one float dtype for leaves: NumPy's, unless they are traced.

    A list of numbers is one array. Without `dtype`, the leaves that are float arrays decide.
    """
    leaves, structure = flatten(tree, is_leaf=is_number_list)
    if not leaves:
        raise ValueError(f"{name} must hold at least one number, but got {tree!r}. Pass an array.")
    arrays = [leaf if is_traced(leaf) else np.asarray(leaf) for leaf in leaves]
    for leaf, array in zip(leaves, arrays, strict=True):
        if array.dtype.kind not in "biuf" and array.dtype != jax.dtypes.bfloat16:
            raise TypeError(
                f"{name} must hold real numbers, but got {leaf!r:.80}. "
                "Pass an array of floats, or a dict or tuple of them."
            )
    if dtype is None:
        sizes = [
            array.dtype.itemsize
            for leaf, array in zip(leaves, arrays, strict=True)
            if hasattr(leaf, "dtype")
            and array.dtype.kind not in "biu"
            and not getattr(leaf, "weak_type", False)
        ]
        dtype = jax.dtypes.canonicalize_dtype("f8" if max(sizes, default=8) >= 8 else "f4")
    with np.errstate(over="ignore"):
        return structure.unflatten([array.astype(dtype) for array in arrays])


def batch_size(name: str, tree: Tree) -> int:
    """The length of the leading axis that all leaves must share."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"Every leaf of {name} must have the same leading axis, of length 1 or more, but the "
            f"shapes are {', '.join(map(str, shapes))}. Stack the positions along a new first axis."
        )
    return lengths.pop()
