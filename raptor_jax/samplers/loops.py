"""The scan that advances a state, and the blocks of it between which a sampler adapts."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from raptor_jax.base.backend import Array, Tree, choose
from raptor_jax.moves.accept import Chains, Outcome
from raptor_jax.moves.geometry import Geometry, distances_at
from raptor_jax.samplers.kernel import (
    Axes,
    Batch,
    Kernel,
    draw_noise,
    load_chains,
    store_chains,
    transition,
)
from raptor_jax.samplers.state import State

Record = Callable[[Geometry, Chains, Outcome], Tree]
"""What to keep of a step: arrays whose last axis is the chain."""


class Observer(NamedTuple):
    """What a scan keeps.

    Attributes:
        first: the notes before the first step.
        note: (notes, geometry, chains before, chains after, outcome) to the notes after a step.
        keep: (notes, chains) to what is kept of a draw.
        rest: the notes after an iteration that the kernel skips, from those before.
    """

    first: Tree
    note: Callable[[Tree, Geometry, Chains, Chains, Outcome], Tree]
    keep: Callable[[Tree, Chains], Tree]
    rest: Callable[[Tree], Tree] = lambda notes: notes


def scan(
    kernel: Kernel,
    state: State,
    axes: Axes,
    length: int,
    observer: Observer,
    stride: Array | None = None,
    is_blocked: bool = False,
) -> tuple[State, Tree, Tree]:
    """Take `length` draws under a fixed mixture: the one scan behind `step`, `run` and `sample`.

    Draws are `stride` steps apart, or one. The stride is an array, so any value shares one compiled
    program. Returns the state, what was kept with the draw axis first, and the last notes.

    An accelerator waits for the host at each turn of a loop whose length is an array. With
    `is_blocked`, the same steps are taken `length` to a turn, and each writes over its draw's row.
    """
    geometry, propose = kernel.prepare(state)
    indices = jnp.arange(length, dtype=np.uint32)

    def move(offset: Array, carry: tuple[Chains, Tree], noise: Array = None) -> tuple[Chains, Tree]:
        chains, notes = carry
        noise = draw_noise(kernel, state, offset, axes) if noise is None else noise
        moved, outcome = transition(kernel, propose, chains, noise, state.iteration[1] + offset)
        return moved, observer.note(notes, geometry, chains, moved, outcome)

    def step(offset: Array, carry: tuple[Chains, Tree], noise: Array = None) -> tuple[Chains, Tree]:
        if kernel.is_resting is None:
            return move(offset, carry, noise)
        branches = lambda x: (x[0], observer.rest(x[1])), lambda x: move(offset, x, noise)
        return lax.cond(kernel.is_resting(state, state.iteration[1] + offset), *branches, carry)

    def draw(carry: tuple[Chains, Tree], inputs: tuple[Array, Array]) -> tuple[tuple, Tree]:
        index, noise = inputs
        if stride is None:
            chains, notes = step(index, carry, noise)
            return (chains, carry[1]), observer.keep(notes, chains)
        chains, notes = lax.fori_loop(index * stride, (index + 1) * stride, step, carry)
        return (chains, notes), observer.keep(notes, chains)

    def take_block(number: Array, carry: tuple[tuple, Tree]) -> tuple[tuple, Tree]:
        def write(carry: tuple[tuple, Tree], offset: Array) -> tuple[tuple, None]:
            chains, notes = step(offset, carry[0])
            put = functools.partial(lax.dynamic_update_index_in_dim, index=offset // stride, axis=0)
            return (
                (chains, notes),
                jax.tree.map(put, carry[1], observer.keep(notes, chains)),
            ), None

        return lax.scan(write, carry, number * length + indices)[0]

    # Where the number of steps is known, all their noise is drawn at once, which is faster.
    noise = draw_noise(kernel, state, indices, axes) if stride is None else None
    start = load_chains(kernel, geometry, state), observer.first
    if is_blocked and stride is not None:
        row = jax.eval_shape(observer.keep, *start[::-1])
        rows = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), row)
        (chains, notes), kept = lax.fori_loop(np.uint32(0), stride, take_block, (start, rows))
    else:
        (chains, notes), kept = lax.scan(draw, start, (indices, noise))
    return store_chains(state, chains, length if stride is None else length * stride), kept, notes


class Carried(NamedTuple):
    """For a density that may answer differently each time, so that its aux cannot wait.

    Attributes:
        outputs: as a kernel's.
        aux: at each chain's position, chain first.
    """

    outputs: Callable[[Array], tuple[Array, Tree]]
    aux: Tree


def scan_carrying(
    carried: Carried | None,
    kernel: Kernel,
    state: State,
    axes: Axes,
    length: int,
    inner: Observer,
    *pace: Array,
) -> tuple[State, Tree, Tree, Tree]:
    """As `scan`, and last the aux of the very call that gave each draw its density."""
    if carried is None:
        return *scan(kernel, state, axes, length, inner, *pace), None

    def note(notes: tuple, geometry: Geometry, old: Chains, new: Chains, outcome: Outcome) -> tuple:
        aux = choose(outcome.is_accepted, outcome.aux, notes[1])
        return inner.note(notes[0], geometry, old, new, outcome), aux

    observer = Observer(
        (inner.first, carried.aux),
        note,
        lambda notes, chains: (inner.keep(notes[0], chains), notes[1]),
        lambda notes: (inner.rest(notes[0]), notes[1]),
    )
    kernel = kernel._replace(outputs=carried.outputs)
    state, (kept, aux), (notes, _) = scan(kernel, state, axes, length, observer, *pace)
    return state, kept, notes, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), aux)


def run_block(
    kernel: Kernel, state: State, length: int, record: Record, axes: Axes
) -> tuple[State, Tree]:
    """Take `length` steps, then learn from them all. The records have the step axis first."""

    def note(_: None, geometry: Geometry, chains: Chains, moved: Chains, outcome: Outcome) -> Tree:
        draws = Batch(
            moved.place.position,
            distances_at(geometry, moved.place),
            kernel.region_rule(geometry, moved.place),
            kernel.region_rule(geometry, chains.place),
            outcome.proposal.component,
            ((moved.place.position - chains.place.position) ** 2).sum(0),
        )
        return draws, record(geometry, moved, outcome)

    observer = Observer(None, note, lambda notes, _: notes)
    state, (draws, records), _ = scan(kernel, state, axes, length, observer)
    if kernel.learn is not None:
        pooled = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), draws)
        state = kernel.learn(state, pooled, axes)
    return state, records


def run_blocks(
    kernel: Kernel, state: State, num_steps: int, thin: int, length: int, record: Record, axes: Axes
) -> tuple[State, Tree]:
    """Run in blocks of `length` steps, keeping every `thin`-th record as (chain, draw, ...)."""
    num_kept = num_steps // thin

    def advance(carry: tuple, length: int) -> tuple:
        state, kept, num_done, phase = carry
        state, records = run_block(kernel, state, length, record, axes)
        width = min(-(-length // thin), num_kept)
        start = jnp.minimum(num_done, num_kept - width)
        steps = (start - num_done + jnp.arange(1, width + 1, dtype=np.int32)) * thin - phase - 1

        def write(buffer: Array, rows: Array) -> Array:
            if thin == 1:
                return lax.dynamic_update_slice_in_dim(buffer, _chain_first(rows), start, 1)
            # At the end of the buffer the window slides back, over draws that must stay. Rows
            # beyond this block are written again by a later one.
            is_new = (steps >= 0).reshape((1, width) + (1,) * (buffer.ndim - 2))
            old = lax.dynamic_slice_in_dim(buffer, start, width, 1)
            new = _chain_first(rows[jnp.clip(steps, 0, length - 1)])
            return lax.dynamic_update_slice_in_dim(buffer, jnp.where(is_new, new, old), start, 1)

        kept = jax.tree.map(write, kept, records) if width else kept
        return state, kept, num_done + (phase + length) // thin, (phase + length) % thin

    shapes = jax.eval_shape(lambda state: _first_record(kernel, state, record), state)
    kept = jax.tree.map(
        lambda x: jnp.zeros((x.shape[-1], num_kept, *x.shape[:-1]), x.dtype), shapes
    )
    carry = state, kept, np.int32(0), np.int32(0)
    num_blocks, remainder = divmod(num_steps, length)
    if num_blocks:
        carry, _ = lax.scan(lambda c, _: (advance(c, length), None), carry, length=num_blocks)
    if remainder:
        carry = advance(carry, remainder)
    return carry[:2]


def _first_record(kernel: Kernel, state: State, record: Record) -> Tree:
    geometry, propose = kernel.prepare(state)
    offset = jnp.zeros((), np.uint32)
    noise = draw_noise(kernel, state, offset, ())
    chains = load_chains(kernel, geometry, state)
    return record(geometry, *transition(kernel, propose, chains, noise, offset))


def _chain_first(rows: Array) -> Array:
    return jnp.moveaxis(rows, -1, 0)
