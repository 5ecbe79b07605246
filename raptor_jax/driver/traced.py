"""`sample` inside the caller's own program: the same warm-up and chunks, with no side effects."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, full_precision
from raptor_jax.driver import records
from raptor_jax.driver.binding import bind, cast
from raptor_jax.driver.inputs import Domain
from raptor_jax.driver.job import Job
from raptor_jax.driver.programs import Course, Data
from raptor_jax.driver.result import Result, finish
from raptor_jax.fit.plan import fit_for_core
from raptor_jax.fit.problem import Hints
from raptor_jax.fit.search.starts import probe
from raptor_jax.samplers.frozen import CHUNK
from raptor_jax.space.layout import Layout
from raptor_jax.space.rest import Rest

_DATA = "key", "data", "domain", "density", "arguments", "box"


def sample_traced(job: Job) -> Result:
    """Under `jax.vmap` alone this is one program too, and a second call compiles nothing."""
    if job.mesh is not None and jax.sharding.get_abstract_mesh().empty:
        # Explicit axes would enter the types of all of warm-up's arrays.
        kinds = (AxisType.Auto,) * len(job.mesh.axis_names)
        job = dataclasses.replace(job, mesh=Mesh(job.mesh.devices, job.mesh.axis_names, kinds))
    cache = job.programs.whole_runs
    sizes = job.num_chains, job.num_draws, job.thin, job.num_components, job.effort
    name = *sizes, job.has_aux, job.has_prior, job.mesh, job.domain.layout
    if name not in cache:
        no_arrays: dict[str, Any] = dict.fromkeys(_DATA)
        settings = dataclasses.replace(job, **no_arrays)
        cache[name] = jax.jit(
            batched_to_suit(functools.partial(_sample, settings, job.domain.layout))
        )
    data = Data(job.domain.space, job.density.lasting_operands)
    return cache[name](job.key, data, job.domain.hints)


def batched_to_suit(function: Callable[..., Result]) -> Callable[..., Result]:
    """On a CPU, `jax.vmap` takes the fits in turn.

    That is over twice as fast as taking them together: each stays in the cache, makes one kind of
    move in a step, and waits for no other. It also compiles sooner.
    """
    if jax.default_backend() != "cpu":
        return function
    return jax.custom_batching.sequential_vmap(lambda *inputs: function(*inputs))


@full_precision
def _sample(settings: Job, layout: Layout, key: Array, data: Data, hints: Hints) -> Result:
    job = dataclasses.replace(
        settings, key=key, data=data, domain=Domain(layout, data.space, hints, {}, Rest())
    )
    problem = bind(job, job.data, None, job.programs.is_differentiable)
    with np.errstate(all="ignore"):
        frozen = fit_for_core(problem, key, probe(problem, streams.fold(key, 100)), job.num_chains)
    frozen = frozen._replace(notes=frozen.notes.with_gradient_fault(job.programs.gradient_fault))
    frozen = jax.tree.map(jnp.asarray, cast(frozen, layout.dtype))
    course = Course.of(frozen, job.thin)

    def run_chunk(carry: tuple, _: None) -> tuple[tuple, records.Kept]:
        state, totals = carry
        moved, packed, draws = job.programs.advance.inline(
            job.setup._replace(is_gathered=False),
            problem.has_gradient_move,
            CHUNK,
            job.data,
            state,
            course,
        )
        state, chunk = state._moved(*moved), packed.unpack()
        totals = records.add_chunk(totals, chunk, course.stride, job.has_aux)
        kept = records.keep(chunk, draws)
        return (state, totals), kept._replace(aux=job.aux(kept.position, kept.logdensity))

    def joined(chunks: jax.Array) -> jax.Array:
        draws = jnp.moveaxis(chunks, 0, 1).reshape(job.num_chains, -1, *chunks.shape[3:])
        return draws[:, : job.num_draws]

    start = frozen.state, records.first_totals(frozen)
    (_, totals), kept = lax.scan(run_chunk, start, length=-(-job.num_draws // CHUNK))
    return finish(jax.tree.map(joined, kept), frozen, totals, layout, problem.space, False)
