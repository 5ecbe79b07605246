"""Waiting for XLA in a way that Ctrl-C can end.

Python hears a signal only between its own instructions, and a program that compiles or runs may
take minutes. So that work goes to other threads, and the caller waits for their futures.
"""

import contextlib
import contextvars
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from raptor_jax.base.backend import Tree, is_x64
from raptor_jax.base.host import is_on_cpu

# Not daemon threads: one that is inside XLA when Python exits aborts the process.
_workers = ThreadPoolExecutor(32, "raptor_jax")
_is_inline = contextvars.ContextVar("is_inline", default=False)
_deadline = contextvars.ContextVar[float | None]("deadline", default=None)


class OutOfTimeError(Exception):
    """A wait went past its deadline. The work that was waited for may still be running."""


@contextlib.contextmanager
def until(deadline: float | None) -> Iterator[None]:
    """In this block no `wait` lasts beyond that reading of `time.perf_counter`."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def wait(future: Future) -> Any:
    if (deadline := _deadline.get()) is not None:
        left = deadline - time.perf_counter()
        if left < 0 or not futures.wait([future], left).done:
            raise OutOfTimeError
    return future.result()


@contextlib.contextmanager
def on_this_thread() -> Iterator[None]:
    """For a callback from XLA, whose own threads may all be waiting for it."""
    token = _is_inline.set(True)
    try:
        yield
    finally:
        _is_inline.reset(token)


def in_background(function: Callable[..., Any], *args: Any) -> Future:
    has_x64, device = is_x64(), jax.default_device.value  # these may be local to the thread

    def perform() -> Any:
        with jax.enable_x64(has_x64), jax.default_device(device):
            return function(*args)

    if not _is_inline.get():
        with contextlib.suppress(RuntimeError):  # the main thread has ended: none hears Ctrl-C
            return _workers.submit(perform)
    future: Future = Future()
    future.set_result(perform())
    return future


def fetch(tree: Tree) -> Tree:
    """NumPy copies of arrays that this process holds whole: one round trip to the device."""
    if not is_on_cpu():
        return jax.device_get(tree)
    return jax.tree.map(np.asarray, tree)
