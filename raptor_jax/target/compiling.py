"""Compiling `sample`'s programs quickly: a first call spends most of its time here."""

import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.backend import register_backend_cache

from raptor_jax.base.backend import Array, Tree, full_precision, is_traced, is_x64
from raptor_jax.base.host import is_on_cpu
from raptor_jax.target.tracing.capturing import Capture
from raptor_jax.target.tracing.template import Template
from raptor_jax.target.waiting import fetch, in_background, wait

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

    One that `is_brief` runs so little that XLA need not optimise it.
    Inside a caller's trace, use `inline` instead of calling it.
    """

    def __init__(
        self, function: Callable[..., Any], num_static: int = 0, is_brief: bool = False
    ) -> None:
        self._jitted = jax.jit(function, static_argnums=range(num_static))
        self._num_static, self._is_brief = num_static, is_brief
        self._compiled: dict[Hashable, Future] = {}
        self.trace = full_precision(self._jitted.trace)
        self.inline = full_precision(self._jitted)

    @property
    def is_used(self) -> bool:
        return bool(self._compiled)

    def __call__(self, *args: Any) -> Any:
        """The outputs, once they are ready."""
        run = self.ready(*args)
        return wait(in_background(lambda: jax.block_until_ready(run(*args))))

    def ready(self, *args: Any) -> Callable[..., Any]:
        """The compiled function for such arguments. Calls to it return before it has run."""
        compiled = wait(self.prepare(*args))

        def run(*args: Any) -> Any:
            outputs = compiled(*args[self._num_static :])
            # CPUs start independent programs in any order, and could hang in different collectives.
            if _is_cpu_mesh(jax.tree.leaves(outputs)[:1]):
                jax.block_until_ready(outputs)
            return outputs

        return run

    def prepare(self, *args: Any) -> Future:
        """Start compiling for such arguments."""
        leaves, structure = jax.tree.flatten(args[self._num_static :])
        types = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
        signature = args[: self._num_static], structure, types
        if signature not in self._compiled:
            lowered, options = self.trace(*args).lower(), quick_options(self._is_brief)
            self._compiled[signature] = in_background(lowered.compile, options)
        return self._compiled[signature]


class Batches(NamedTuple):
    """Calls `program(*arguments(*rows))`, over the leading axis of the stacks."""

    program: Program
    arguments: Callable[..., tuple]
    stacks: tuple[Array, ...]


def run_batches(*requests: Batches) -> list[Tree]:
    """The stacked outputs of each request. The host sends all the calls, and then waits once."""
    calls = [[r.arguments(*rows) for rows in zip(*r.stacks, strict=True)] for r in requests]
    runs = [request.program.ready(*own[0]) for request, own in zip(requests, calls, strict=True)]
    is_abandoned = threading.Event()

    def run_all() -> list[list[Tree]]:
        wanted = [itertools.takewhile(lambda _: not is_abandoned.is_set(), own) for own in calls]
        return fetch([list(itertools.starmap(*pair)) for pair in zip(runs, wanted, strict=True)])

    try:
        outputs = wait(in_background(run_all))
    finally:
        is_abandoned.set()
    return [jax.tree.map(lambda *leaves: np.stack(leaves), *own) for own in outputs]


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


def _is_cpu_mesh(arrays: list[Array]) -> bool:
    return any(sum(y.platform == "cpu" for y in x.sharding.device_set) > 1 for x in arrays)


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def quick_options(is_brief: bool = False) -> dict:
    """For XLA. Only an outermost program may have any."""
    options = _cpu_options() if is_on_cpu() else {}
    if options and (is_brief or jax.config.read("jax_disable_most_optimizations")):
        return options | {"xla_backend_optimization_level": 0}
    return options


@functools.cache
def _cpu_options() -> dict:
    for options in _CPU_OPTIONS:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile(options)
            return options
    return {}
