"""The structure of a pytree as JSON, so that a checkpoint needs no pickle."""

import collections
from typing import Any

import jax

from raptor_jax.base.backend import Tree


def encode(tree: Tree) -> Any:
    """Classes other than dicts, lists and tuples become records of their fields."""
    if tree is None:
        return None
    pairs = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    if pairs and pairs[0][1] is tree:
        return "leaf"
    children = [encode(child) for _, child in pairs]
    if type(tree) in (list, tuple):
        return {"kind": type(tree).__name__, "children": children}
    keys = [getattr(path[0], "key", None) for path, _ in pairs]
    if isinstance(tree, dict) and all(isinstance(key, str | int) for key in keys):
        kind = "dict" if type(tree) is dict else "ordered"
        return {"kind": kind, "keys": keys, "children": children}
    fields = [jax.tree_util.keystr(path, simple=True) for path, _ in pairs]
    return {"kind": "record", "name": type(tree).__name__, "keys": fields, "children": children}


def decode(encoded: Any) -> Tree:
    """A pytree with the leaves in their old order, each of them zero."""
    if encoded is None or encoded == "leaf":
        return None if encoded is None else 0
    kind, children = encoded["kind"], [decode(child) for child in encoded["children"]]
    if kind in ("list", "tuple"):
        return children if kind == "list" else tuple(children)
    if kind == "record":
        record: Any = collections.namedtuple(encoded["name"], encoded["keys"], rename=True)  # type: ignore[misc]
        return record(*children)
    pairs = zip(encoded["keys"], children, strict=True)
    return dict(pairs) if kind == "dict" else collections.OrderedDict(pairs)
