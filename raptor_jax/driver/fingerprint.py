"""Telling whether a density is the one that was compiled before.

`jax.jit` knows a function by its identity, so it goes on using the old value of a global that the
function reads. In a notebook that would be a quietly wrong answer. A fingerprint also covers the
data that a function can reach: its closure, its defaults, its globals and its object's attributes.
"""

import functools
import hashlib
import sys
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

_MAX_OBJECTS = 20_000
_PLAIN = (str, bytes, int, float, complex, type(None), np.generic)


class Identity:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value


def digest(array: Any) -> str:
    """Of an array's dtype, shape and contents."""
    array = np.asarray(array)
    header = f"{array.dtype}{array.shape}".encode()
    return hashlib.sha256(header + array.tobytes()).hexdigest()


def fingerprint(root: Any) -> Hashable:
    """Equal for two values if they hold the same code and data; unique if there is too much."""
    marks: list[Any] = []
    seen: dict[int, tuple[int, Any]] = {}
    pending = [root]
    while pending:
        value = pending.pop()
        if len(marks) > _MAX_OBJECTS:
            return object()
        if isinstance(value, _PLAIN):
            marks.append(f"{type(value)}{value!r}")
        elif isinstance(value, np.ndarray) and value.dtype != object:
            marks.append(digest(value))
        elif id(value) in seen:
            marks.append(seen[id(value)][0])
        else:
            seen[id(value)] = len(marks), value
            mark, parts = _open(value)
            marks.append((mark, len(parts)))
            pending.extend(parts)
    return tuple(marks)


def _open(value: Any) -> tuple[Hashable, list]:
    """What stands for `value` itself, and the values inside it."""
    if isinstance(value, list | tuple):
        return type(value), list(value)
    if isinstance(value, dict):
        return type(value), [*value, *value.values()]
    if isinstance(value, functools.partial):
        return functools.partial, [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return types.MethodType, [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        parts = [value.__defaults__, value.__kwdefaults__, *_cells(value)]
        if not _is_library(value.__module__):
            names = sorted(set(_names(value.__code__)))
            reached = [value.__globals__[name] for name in names if name in value.__globals__]
            modules = [m for m in reached if isinstance(m, types.ModuleType)]
            own = [vars(m) for m in modules if not _is_library(m.__name__)]
            parts += reached + [scope[name] for scope in own for name in names if name in scope]
        return Identity(value.__code__), parts
    if isinstance(value, type) and not _is_library(value.__module__):
        members = {k: v for k, v in vars(value).items() if k == "__call__" or k[:2] != "__"}
        return Identity(value), [members, value.__bases__]
    if isinstance(value, jax.Array | types.ModuleType | type):
        return Identity(value), []
    if not _is_library(type(value).__module__):
        slots = [getattr(value, name, None) for name in getattr(type(value), "__slots__", ())]
        return Identity(value), [type(value), getattr(value, "__dict__", None), slots]
    if isinstance(value, types.SimpleNamespace):
        return types.SimpleNamespace, [vars(value)]
    # Data frames and their like can change in place.
    return Identity(value), [np.asarray(value)] if hasattr(value, "to_numpy") else []


def _cells(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not assigned yet
            yield None


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_library(module_name: str | None) -> bool:
    """Installed code is taken not to change while the program runs."""
    package = (module_name or "").partition(".")[0]
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    is_installed = "site-packages" in path or "dist-packages" in path
    return is_installed or package in sys.stdlib_module_names or package == "raptor_jax"
