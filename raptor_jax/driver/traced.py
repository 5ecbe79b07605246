"""Chains inside the caller's own program: the same warm-up and chunks, with no side effects."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, full_precision, is_traced
from raptor_jax.base.host import is_on_cpu
from raptor_jax.draw.records import ChainRun
from raptor_jax.draw.scanning import scan_chains
from raptor_jax.driver.ways import Answer, perform
from raptor_jax.engine.binding import bind, cast
from raptor_jax.engine.job import Job
from raptor_jax.engine.programs import Data
from raptor_jax.fit.outcome import REFITTED, Frozen
from raptor_jax.fit.plan import fit_for_core
from raptor_jax.fit.search.starts import probe
from raptor_jax.fit.warm.earlier import WarmStart
from raptor_jax.fit.warm.plan import refit
from raptor_jax.target.compiling import quick_options
from raptor_jax.target.hints import Hints


class Chains:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._problem = bind(job, None, job.programs.is_differentiable, job.can_carry)

    def fit(self) -> Frozen:
        job, problem, count = self._job, self._problem, self._job.options.num_chains
        if job.warm is not None and job.can_carry:
            frozen = refit(problem, job.key, job.warm, count)
        else:
            problem = problem.with_starts(job.warm.starts) if job.warm else problem
            frozen = fit_for_core(
                problem, job.key, probe(problem, streams.fold(job.key, 100)), count
            )
            frozen = frozen.noting(warmth=np.int32(REFITTED)) if job.warm else frozen
        frozen = frozen._replace(
            notes=frozen.notes.with_gradient_fault(job.programs.gradient_fault)
        )
        return jax.tree.map(jnp.asarray, cast(frozen, job.domain.layout.dtype))

    def draw(self, fitted: Frozen) -> ChainRun:
        return scan_chains(self._job, fitted, self._problem.moves_by_gradient(fitted.state))


def run_traced(job: Job, has_nodes: bool) -> Answer:
    """Under `jax.vmap` alone this is one program too, and a second call compiles nothing."""
    target, mesh = job.target, job.mesh
    if mesh is not None and jax.sharding.get_abstract_mesh().empty:
        # Explicit axes would enter the types of all of warm-up's arrays.
        mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    options = dataclasses.replace(job.options, mesh=mesh, warm_start=None)
    kinds = target.has_aux, target.presentation, target.domain.layout, target.domain.num_drawn
    is_outermost = not is_traced(jax.device_put(0.0))
    name, cache = (*options.shaping, *kinds, has_nodes, is_outermost), job.programs.whole_runs
    if name not in cache:
        nothing: dict[str, Any] = dict.fromkeys(("key", "data", "warm"))
        bare = dataclasses.replace(job, target=target.without_data(), options=options, **nothing)
        function = batched_to_suit(functools.partial(_run, bare, has_nodes))
        cache[name] = jax.jit(function, compiler_options=quick_options() if is_outermost else None)
    data = Data(target.domain.space, target.density.lasting_operands)
    return cache[name](job.key, data, target.domain.hints, cast(job.warm, job.domain.layout.dtype))


def batched_to_suit(function: Callable[..., Answer]) -> Callable[..., Answer]:
    """On a CPU, `jax.vmap` takes the fits in turn.

    That is over twice as fast as taking them together: each stays in the cache, makes one kind of
    move in a step, and waits for no other. It also compiles sooner.
    """
    if not is_on_cpu():
        return function
    return jax.custom_batching.sequential_vmap(lambda *inputs: function(*inputs))


@full_precision
def _run(
    bare: Job, has_nodes: bool, key: Array, data: Data, hints: Hints, warm: WarmStart | None
) -> Answer:
    domain = bare.domain._replace(space=data.space, hints=hints)
    target = dataclasses.replace(bare.target, domain=domain)
    job = dataclasses.replace(bare, key=key, target=target, data=data, warm=warm)
    with np.errstate(all="ignore"):
        return perform(Chains(job), job, has_nodes)
