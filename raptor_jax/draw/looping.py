"""The method's rounds as one loop, inside the caller's own program."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from raptor_jax.draw import keeping
from raptor_jax.draw.keeping import Rows
from raptor_jax.draw.records import Run
from raptor_jax.engine.densities import Form, density_of, hints_of
from raptor_jax.engine.job import Job
from raptor_jax.method import rounds
from raptor_jax.method.rounds import State


def looped(job: Job, form: Form) -> Run:
    sizes, count = form.sizes, job.options.num_draws
    density = density_of(job.programs, form, job.mesh, job.data, hints_of(job, sizes))

    def one_round(carry: tuple[State, Rows]) -> tuple[State, Rows]:
        """Rows of the block that do not count are written over later."""
        state, block = keeping.drawn(density, carry[0])
        row = carry[0].drawing.num_drawn.clip(0, count)
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=row, axis=0)
        return state, jax.tree.map(write, carry[1], block)

    state = rounds.init(density, job.key)
    room = jax.tree.map(
        lambda x: jnp.zeros((count + sizes.rows, *x.shape[:-1], sizes.kept), x.dtype),
        keeping.row_shapes(density, state),
    )
    state, rows = lax.while_loop(lambda x: ~rounds.is_done(x[0], count), one_round, (state, room))
    rows = jax.tree.map(lambda x: jnp.moveaxis(x[:count], -1, 0), rows)
    return keeping.run_of(job, rows, state, keeping.closing(density, state))
