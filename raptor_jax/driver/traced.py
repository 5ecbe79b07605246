"""`sample` inside the caller's own program: the same warm-up and chunks, with no side effects."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from raptor_jax.base.backend import full_precision
from raptor_jax.driver import records
from raptor_jax.driver.binding import bind, cast, population_for
from raptor_jax.driver.job import Job
from raptor_jax.driver.result import Result, finish
from raptor_jax.samplers.frozen import CHUNK
from raptor_jax.warmup.plan import warm_up


@full_precision
def sample_traced(job: Job) -> Result:
    layout = job.domain.layout
    is_differentiable = job.programs.is_differentiable(job.data, population_for(job.effort))
    problem = bind(job, job.data, None, is_differentiable)
    key, hints = jax.tree.map(jnp.asarray, (job.key, job.domain.hints))
    with np.errstate(all="ignore"):
        frozen, has_gradient = warm_up(problem, key, hints, job.num_chains)
    frozen = jax.tree.map(jnp.asarray, cast(frozen, layout.dtype))
    stride = frozen.stride * job.thin

    def run_chunk(carry: tuple, _: None) -> tuple[tuple, records.Kept]:
        state, totals = carry
        moved, packed, draws = job.programs.advance.inline(
            has_gradient, job.mesh, job.data, state, stride
        )
        state, chunk = state._moved(*moved), packed.unpack()
        totals = records.add_chunk(totals, frozen, chunk, stride, job.has_aux)
        return (state, totals), records.keep(frozen, chunk, draws, job.aux(draws.position))

    def joined(chunks: jax.Array) -> jax.Array:
        draws = jnp.moveaxis(chunks, 0, 1).reshape(job.num_chains, -1, *chunks.shape[3:])
        return draws[:, : job.num_draws]

    start = frozen.state, records.first_totals(frozen)
    (_, totals), kept = lax.scan(run_chunk, start, length=-(-job.num_draws // CHUNK))
    return finish(jax.tree.map(joined, kept), frozen, totals, layout, problem.space, False)
