"""Waiting for XLA in a way that Ctrl-C can end.

Python hears a signal only between its own instructions, and a program that compiles or runs may
take minutes. So that work goes to other threads, and the caller waits for their futures.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from raptor_jax.base.backend import Tree, is_x64

# Not daemon threads: one that is inside XLA when Python exits aborts the process.
_workers = ThreadPoolExecutor(32, "raptor_jax")


def in_background(function: Callable[..., Any], *args: Any) -> Future:
    has_x64 = is_x64()  # the caller's setting may be local to its thread

    def perform() -> Any:
        with jax.enable_x64(has_x64):
            return function(*args)

    try:
        return _workers.submit(perform)
    except RuntimeError:  # the main thread has ended, and no other hears Ctrl-C
        future: Future = Future()
        future.set_result(perform())
        return future


def fetch(tree: Tree) -> Tree:
    """NumPy copies of arrays that this process holds whole: one round trip to the device."""
    if jax.default_backend() != "cpu":
        return jax.device_get(tree)
    return jax.tree.map(np.asarray, tree)
