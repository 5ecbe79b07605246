"""Callbacks are looked up when they are called, so that no compiled program holds one."""

import contextvars
import dataclasses
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from raptor_jax.base.backend import Array


class Handle:
    """One traced function's callbacks. They can be called for as long as this object lives.

    XLA turns a callback's exception into text. If `is_watched`, a black box leaves its exception
    in `errors` instead, and its remaining calls return at once.
    """

    def __init__(self, callbacks: list[Callable[..., Any]]) -> None:
        self.callbacks, self.number = callbacks, np.uint32(next(_numbers) % 2**32)
        self.errors: list[BaseException] = []
        self.is_watched = False
        _handles[int(self.number)] = self

    def traced(self) -> Array:
        """The number, in a form that keeps the handle alive with the caller's own program."""
        return jax.pure_callback(lambda: self.number, jax.ShapeDtypeStruct((), np.uint32))


_numbers = itertools.count()
_handles: weakref.WeakValueDictionary[int, Handle] = weakref.WeakValueDictionary()
calling: contextvars.ContextVar[Handle | None] = contextvars.ContextVar("calling", default=None)
"""Inside a callback, the handle that it was found by."""


@dataclasses.dataclass(frozen=True)
class Lookup:
    """Stands for the callback at `index`, and takes a handle's number before its arguments."""

    index: int

    def __call__(self, number: Array, *args: Any) -> Any:
        handle = _handles[int(np.asarray(number).flat[0])]
        token = calling.set(handle)
        try:
            return handle.callbacks[self.index](*args)
        finally:
            calling.reset(token)
