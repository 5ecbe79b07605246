"""Frozen chains inside the caller's own program."""

import jax
import jax.numpy as jnp
from jax import lax

from raptor_jax.draw import records
from raptor_jax.draw.records import ChainRun
from raptor_jax.engine.job import Job
from raptor_jax.engine.programs import Course
from raptor_jax.fit.outcome import Frozen
from raptor_jax.samplers.frozen import CHUNK


def scan_chains(job: Job, frozen: Frozen, has_gradient: bool) -> ChainRun:
    options, is_carried = job.options, job.target.carries_aux
    static, course = job.setup._replace(is_gathered=False), Course.of(frozen, options.thin)

    def run_chunk(carry: tuple, _: None) -> tuple[tuple, records.Kept]:
        state, totals = carry
        advance = job.programs.advance.inline
        moved, packed, draws = advance(static, has_gradient, CHUNK, job.data, state, course)
        state, chunk = state._moved(*moved), packed.unpack()
        kept = records.keep(chunk, draws, packed.aux)
        kept = kept if is_carried else kept._replace(aux=job.aux(kept.position, kept.logdensity))
        return (state, records.add_chunk(totals, chunk, course.stride, job)), kept

    def joined(chunks: jax.Array) -> jax.Array:
        draws = jnp.moveaxis(chunks, 0, 1).reshape(options.num_chains, -1, *chunks.shape[3:])
        return draws[:, : options.num_draws]

    state, totals = frozen.state, records.first_totals(frozen)
    if is_carried:
        valued = job.programs.outputs.inline(job.mesh, job.data, state.position)
        state = state._replace(logdensity=valued)
        totals = totals._replace(cost=totals.cost + options.num_chains)
    (_, totals), kept = lax.scan(run_chunk, (state, totals), length=-(-options.num_draws // CHUNK))
    return ChainRun(jax.tree.map(joined, kept), frozen, totals)
