"""Compiling `sample`'s programs quickly: a first call spends most of its time here."""

import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.backend import register_backend_cache

from raptor_jax.base.backend import Array, Tree, full_precision, is_traced, is_x64, namespace
from raptor_jax.driver.tracing.capturing import Capture
from raptor_jax.driver.tracing.template import Template
from raptor_jax.driver.waiting import in_background

T = TypeVar("T")

# The programs are many small kernels. On CPUs the first option and the last two halve the time to
# compile them, and leave them about as fast. The second lets them use the widest vectors that the
# processor has. XLA drops options over time, so each set is tried before it is used. Its library
# fusions stay on: they slow sums over short axes, but make long ones several times faster.
_LASTING = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
_CPU_OPTIONS: tuple[dict[str, Any], ...] = (
    _LASTING | {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1},
    _LASTING,
)


class Program:
    """A function compiled once for each signature. Its first `num_static` arguments are static.

    Inside a caller's trace, use `inline` instead of calling it.
    """

    def __init__(self, function: Callable[..., Any], num_static: int = 0) -> None:
        self._jitted = jax.jit(function, static_argnums=range(num_static))
        self._num_static = num_static
        self._compiled: dict[Hashable, Future] = {}
        self.trace = full_precision(self._jitted.trace)
        self.inline = full_precision(self._jitted)

    def __call__(self, *args: Any) -> Any:
        """The outputs, once they are ready."""
        return self.start(*args).result()

    def start(self, *args: Any) -> Future:
        """Run in the background."""
        compiled = self.prepare(*args).result()
        return in_background(lambda: jax.block_until_ready(compiled(*args[self._num_static :])))

    def map(self, arguments: Callable[..., tuple], *stacks: Array) -> Tree:
        """The stacked outputs for `arguments(*rows)`, over the leading axis of the stacks.

        Waking a thread costs more than a cheap density does, so one thread makes all the calls.
        """
        if namespace(stacks) is not np:
            return lax.map(lambda rows: self.inline(*arguments(*rows)), stacks)
        calls = [arguments(*rows) for rows in zip(*stacks, strict=True)]
        compiled, is_abandoned = self.prepare(*calls[0]).result(), threading.Event()

        def run_all() -> list[Tree]:
            wanted = itertools.takewhile(lambda _: not is_abandoned.is_set(), calls)
            return [jax.tree.map(np.asarray, compiled(*a[self._num_static :])) for a in wanted]

        try:
            outputs = in_background(run_all).result()
        finally:
            is_abandoned.set()
        return jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)

    def prepare(self, *args: Any) -> Future:
        """Start compiling for such arguments."""
        leaves, structure = jax.tree.flatten(args[self._num_static :])
        types = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
        signature = args[: self._num_static], structure, types
        if signature not in self._compiled:
            lowered = self.trace(*args).lower()
            self._compiled[signature] = in_background(lowered.compile, _options())
        return self._compiled[signature]


def compiled_for(build: Callable[[Template], T], captured: Capture) -> T:
    """`build(template)`, from an earlier call if there was one with the same template."""
    if not captured.template.is_reusable:
        return build(captured.template)
    arrays = [x for x in captured.operands.arrays if isinstance(x, jax.Array) and not is_traced(x)]
    places = tuple(array.sharding for array in arrays if array.committed)
    return _cached(build, captured.template, (is_x64(), jax.default_device.value, places))


@functools.lru_cache(maxsize=32)
def _cached(build: Callable[[Template], Any], template: Template, setting: Hashable) -> Any:
    return build(template)


register_backend_cache(_cached, "raptor_jax")  # so that `jax.clear_caches` empties it


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _options() -> dict:
    if jax.default_backend() == "cpu":
        for options in _CPU_OPTIONS:
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                jax.jit(lambda: None).lower().compile(options)
                return options
    return {}
