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


class Ticket:
    """One traced function's callbacks. They can be called for as long as this object lives.

    XLA turns a callback's exception into text. If `is_watched`, a black box leaves its exception
    in `errors` instead, and its remaining calls return at once.
    """

    def __init__(self, callbacks: list[Callable[..., Any]]) -> None:
        self.callbacks, self.number = callbacks, np.uint32(next(_numbers) % 2**32)
        self.errors: list[BaseException] = []
        self.is_watched = False
        _tickets[int(self.number)] = self

    def traced(self) -> Array:
        """The number, in a form that keeps the ticket alive with the caller's own program."""
        return jax.pure_callback(lambda: self.number, jax.ShapeDtypeStruct((), np.uint32))


_numbers = itertools.count()
_tickets: weakref.WeakValueDictionary[int, Ticket] = weakref.WeakValueDictionary()
calling: contextvars.ContextVar[Ticket | None] = contextvars.ContextVar("calling", default=None)
"""Inside a callback, the ticket that it was found by."""


@dataclasses.dataclass(frozen=True)
class Lookup:
    """Stands for the callback at `index`, and takes a ticket's number before its arguments."""

    index: int

    def __call__(self, number: Array, *args: Any) -> Any:
        ticket = _tickets[int(np.asarray(number).flat[0])]
        token = calling.set(ticket)
        try:
            return ticket.callbacks[self.index](*args)
        finally:
            calling.reset(token)
