"""The method's rounds as one loop, inside the caller's own program."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from raptor_jax.base.backend import Array, Tree, divide
from raptor_jax.draw.records import Kept, Run, Totals, aux_calls
from raptor_jax.engine.densities import density_of
from raptor_jax.engine.job import Job
from raptor_jax.fit.outcome import COLD, REFITTED, Notes
from raptor_jax.method import rounds
from raptor_jax.method.density import Density, Sample
from raptor_jax.method.rounds import State
from raptor_jax.method.sizes import Sizes
from raptor_jax.method.tails import check_tails
from raptor_jax.mixture.gaussian import Mixture


def looped(job: Job, sizes: Sizes) -> Run:
    density, options = density_of(job, sizes), job.options
    if job.warm is not None:
        starts = jnp.hstack([job.warm.starts, density.hints.starts])
        density = density._replace(hints=density.hints._replace(starts=starts))

    def one_round(carry: tuple[State, Kept]) -> tuple[State, Kept]:
        """Rows of the block that do not count are written over later."""
        state, block = rounds.step(density, carry[0])
        row = carry[0].num_drawn.clip(0, sizes.length)
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=row, axis=0)
        return state, jax.tree.map(write, carry[1], _kept(density, state, block))

    def joined(rows: Array) -> Array:
        """From (draw, ..., chain) to the user's (chain, draw, ...)."""
        rows = jnp.moveaxis(rows[: sizes.length], -1, 0)
        return rows.reshape(options.num_chains, -1, *rows.shape[2:])[:, : options.num_draws]

    state = rounds.init(density, job.key)
    room = jax.tree.map(
        lambda x: jnp.zeros((sizes.length + sizes.block, *x.shape[1:]), x.dtype),
        jax.eval_shape(lambda state: _kept(density, state, _stand_in(state)), state),
    )
    state, kept = lax.while_loop(lambda x: ~rounds.is_done(density, x[0]), one_round, (state, room))
    kept = jax.tree.map(joined, kept)
    if not job.target.carries_aux:
        kept = kept._replace(aux=job.aux(kept.position, kept.logdensity))

    is_flat, is_cut, calls = check_tails(density, state.chains.points)
    found, tally = state.findings, state.tally.spending(calls + kept.mode.size * aux_calls(job))
    notes = Notes(
        left_out=found.share_lost,
        is_exhausted=found.is_exhausted,
        is_flat=is_flat,
        is_blank=found.is_blank,
        num_climbs=found.num_climbs,
        num_dry=found.num_dry,
        is_cut=is_cut,
        warmth=np.int32(COLD if job.warm is None else REFITTED),
        num_independent=found.num_independent,
    ).with_gradient_fault(job.programs.gradient_fault)
    ratios, notes = state.log_ratios.reshape(-1), jax.tree.map(jnp.asarray, notes)
    return Run(kept, _mixture(state), state.partition.groups, ratios, notes, Totals(*tally))


def _stand_in(state: State) -> Tree:
    points, labels, _ = state.chains
    return jax.tree.map(lambda x: x[None], Sample(points, labels, labels, points.value, labels < 0))


def _kept(density: Density, state: State, block: Sample) -> Kept:
    """With the axes (draw, ..., chain)."""
    position, log_jacobians = jax.vmap(density.space.constrain)(block.points.x)
    mode = state.partition.groups[block.regions].astype(np.int16)
    logdensity = block.points.value - log_jacobians
    return Kept(position, logdensity, block.log_ratios, mode, block.is_accepted, block.points.aux)


def _mixture(state: State) -> Mixture:
    """Gaussians with the components' shapes. A line through the chains stands in for the layer."""
    (x, y, *_), shapes = state.chains.points, state.q.shapes
    gains = jnp.where(state.layer.is_leaf, divide(x.std(1), y.std(1)), 1)
    shifts = jnp.where(state.layer.is_leaf, x.mean(1) - gains * y.mean(1), 0)
    roots = jax.vmap(lambda shape: gains[:, None] * shape.offsets(jnp.eye(len(x), dtype=x.dtype)))(
        shapes
    )
    return Mixture(state.q.weights, shifts[None] + gains[None] * shapes.centre, roots @ roots.mT)
