"""The parts of a position that are not sampled, such as the functions in an Equinox module."""

import dataclasses
import sys
from typing import Any

import jax
import numpy as np

from raptor_jax.base.backend import Tree

_NUMBERS = int, float, np.generic, np.ndarray, jax.Array


@dataclasses.dataclass(frozen=True)
class Rest:
    """Leaves by their paths. The sampled position has `None` in their places."""

    leaves: dict[tuple, Any] = dataclasses.field(default_factory=dict, compare=False)
    identities: tuple = ()

    @classmethod
    def of(cls, position: Tree) -> "Rest":
        """What an Equinox module holds besides float arrays, or another class that holds objects.

        In a class of floats alone, a Python float is as much a parameter as an array is.
        """
        leaves: dict[tuple, Any] = {}
        for path, node in jax.tree.leaves_with_path(position, is_leaf=_is_class):
            inner = {path + tail: leaf for tail, leaf in jax.tree.leaves_with_path(node) if tail}
            has_objects = not all(isinstance(leaf, _NUMBERS) for leaf in inner.values())
            is_plain = all(_is_float_array(x) or isinstance(x, float) for x in inner.values())
            is_module = isinstance(node, getattr(sys.modules.get("equinox"), "Module", ()))
            if (
                any(map(_is_float_array, inner.values()))
                and (is_module or has_objects)
                and not is_plain
            ):
                leaves |= {
                    place: leaf for place, leaf in inner.items() if not _is_float_array(leaf)
                }
        return cls(leaves, tuple((path, id(leaf)) for path, leaf in leaves.items()))

    def removed(self, tree: Tree) -> Tree:
        if not self.leaves:
            return tree
        return jax.tree.map_with_path(lambda path, x: None if path in self.leaves else x, tree)

    def restored(self, tree: Tree) -> Tree:
        if not self.leaves:
            return tree
        return jax.tree.map_with_path(self.leaves.get, tree, is_leaf=lambda node: node is None)


def _is_class(node: Any) -> bool:
    return not isinstance(node, dict | list | tuple)


def _is_float_array(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.generic | np.ndarray | jax.Array)
    return is_array and jax.dtypes.issubdtype(leaf.dtype, np.floating)
