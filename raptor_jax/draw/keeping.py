"""What is kept of the method's rounds, and the run that is made of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from raptor_jax.base.backend import Array, Tree, divide, namespace
from raptor_jax.draw.records import Copies, Kept, Run, Totals, aux_calls
from raptor_jax.engine.job import Job
from raptor_jax.fit.outcome import COLD, REFITTED, Notes
from raptor_jax.method import fading, folds, rounds
from raptor_jax.method.components import Shape
from raptor_jax.method.density import Density, Points, Sample
from raptor_jax.method.rounds import State
from raptor_jax.method.tables import Tables
from raptor_jax.method.tails import check_tails
from raptor_jax.mixture.factored import Factored


class Rows(NamedTuple):
    """Draws. Under guessed symmetries, `copies` has their places and their copies' numbers."""

    kept: Kept
    copies: tuple[Array, Array] | None


class Closing(NamedTuple):
    """The last checks, and q as a result shows it."""

    is_flat: Bool[Array, " d"]
    is_cut: Bool[Array, " d"]
    calls: Array
    mixture: Factored
    copies: tuple[Array, Array] | None
    """How many there are, and whether each guess held."""


def drawn(whole: Density, state: State) -> tuple[State, Rows]:
    """A round, and its block with the axes (draw, ..., chain)."""
    state, block = rounds.step(whole, state)
    return state, jax.vmap(lambda row: _rows(whole, state, row))(block)


def row_shapes(whole: Density, state: State) -> Tree:
    """Of one draw of every chain that runs."""
    points, labels, _ = state.chains
    row = Sample(points, labels, labels, points.value, labels < 0)
    return jax.eval_shape(lambda: _rows(whole, state, row))


def _rows(whole: Density, state: State, row: Sample) -> Rows:
    own = _own(row.points)
    position, log_jacobians = whole.space.constrain(own.x)
    position, aux = (position, own.aux) if whole.unguessed is None else (own.aux, None)
    mode = state.partition.groups[row.regions].astype(np.int16)
    kept = Kept(position, own.value - log_jacobians, row.log_ratios, mode, row.is_accepted, aux)
    if not whole.guesses:
        return Rows(kept, None)
    one = whole.space.constrain(folds.ordered(whole, state.orders, row.points.x)[0])[0]
    numbers = folds.copy_numbers(whole, state.orders, own.x)[0]
    return Rows(kept._replace(position=one), (position, numbers))


def _own(points: Points) -> folds.Copy:
    """As the density itself saw them."""
    is_copy = isinstance(points.aux, folds.Copy)
    return points.aux if is_copy else folds.Copy(points.x, points.value, points.aux)


def closing(whole: Density, state: State) -> Closing:
    points, orders = state.chains.points, state.orders
    is_flat, is_cut, calls = check_tails(folds.folded(whole, orders), points)
    if not orders:
        return Closing(is_flat, is_cut, jnp.asarray(calls), _mixture(whole, state), None)
    x = _own(points).x
    is_held, more = folds.holding(whole, x, whole.slopes(x, jnp.ones_like(x))[0])
    copies = folds.copy_numbers(whole, orders, x)[1], is_held & jnp.stack([x.is_on for x in orders])
    return Closing(is_flat, is_cut, jnp.asarray(calls + more), _mixture(whole, state), copies)


def _mixture(whole: Density, state: State) -> Factored:
    """Gaussians with the components' shapes. A line through the chains stands in for the layer."""
    (x, y, *_), shapes = state.chains.points, state.q.shapes
    gains = jnp.where(state.layer.is_leaf, divide(x.std(1), y.std(1)), 1)
    shifts = jnp.where(state.layer.is_leaf, x.mean(1) - gains * y.mean(1), 0)

    zeros = jnp.zeros_like(shapes.centre)
    means, inner = (
        (zeros, zeros + 1) if shapes.tables is None else jax.vmap(Tables.moments)(shapes.tables)
    )
    means = shapes.centre + jax.vmap(Shape.offsets)(shapes, means[..., None])[..., 0]
    means = folds.ordered(whole, state.orders, shifts[:, None] + gains[:, None] * means.T)[0].T
    return Factored(
        state.q.weights,
        means,
        gains[None] * shapes.scales,
        shapes.directions,
        shapes.stretches,
        inner,
    )


def notes_of(job: Job, state: State, last: Closing) -> Notes:
    found = state.findings
    notes = Notes(
        left_out=found.share_lost,
        is_exhausted=found.is_exhausted,
        is_flat=last.is_flat,
        is_blank=found.is_blank,
        num_climbs=found.num_climbs,
        num_dry=found.num_dry,
        is_cut=last.is_cut,
        warmth=np.int32(COLD if job.warm is None else REFITTED),
        num_independent=found.num_independent,
    ).with_gradient_fault(job.programs.gradient_fault)
    return jax.tree.map(namespace(state).asarray, notes)


def run_of(job: Job, rows: Rows, state: State, last: Closing) -> Run:
    """The `rows` have the axes (chain, draw, ...)."""
    kept, drawing, notes = rows.kept, state.drawing, notes_of(job, state, last)
    copies = rows.copies and last.copies and Copies(*rows.copies, *last.copies)
    if not job.target.carries_aux:
        kept = kept._replace(aux=job.aux((copies or kept).position, kept.logdensity))
    calls = state.tally.calls + last.calls + float(kept.mode.size * aux_calls(job))
    held, offered = fading.evidence_ratios(drawing.fades, kept.log_ratio, drawing.log_ratios)
    totals = Totals(calls.astype(state.tally.calls.dtype), *state.tally[1:])
    run = Run(kept, last.mixture, state.partition.groups, offered, notes, totals, held, copies)
    return run._replace(is_paired=drawing.fades.count > 0)
