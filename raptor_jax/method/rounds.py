"""The method: a state of arrays with fixed shapes, and a pure step.

q is a mixture, within a layer that follows a hierarchy's hubs, and folded onto one copy of any
symmetry. `init` climbs to the peaks, and gives each a component. Each `step` is then one round:

    weigh      even points from q
    advance    the chains
    learn      until q is frozen: pool the two, and refit q by EM
    draw       from then on: resample the points if q fits, and otherwise keep the chains' draws

q only proposes. Every draw is weighed or accepted by the density itself, so a wrong q costs time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, softmax
from raptor_jax.method import laplace
from raptor_jax.method.chains import Chains, Moved, advance
from raptor_jax.method.components import Components
from raptor_jax.method.density import Density, Sample, Tally, columns, either
from raptor_jax.method.drawing import Drawing, of_kept
from raptor_jax.method.folds import Orders, folded
from raptor_jax.method.growth import renewed
from raptor_jax.method.laplace import Layer
from raptor_jax.method.loops import only_if
from raptor_jax.method.modes import Partition, find_modes
from raptor_jax.method.ordering import chosen_orders
from raptor_jax.method.pooling import Pool, pooled, scattered
from raptor_jax.method.progress import Progress
from raptor_jax.method.refit import leads_of, refit
from raptor_jax.method.resampling import resampled, systematic
from raptor_jax.method.search import Findings, reviewed, search
from raptor_jax.method.seeding import seeded
from raptor_jax.method.slicing import with_tables
from raptor_jax.method.starts import probe
from raptor_jax.method.straightening import straightened
from raptor_jax.method.weighing import even_points

_LAYER_ROUNDS = 8  # later, q has tiled a funnel with components, and would lose them


class State(NamedTuple):
    """All that a fit knows. From the outside in, q is the `orders`, the `layer` and `q` itself."""

    key: Array
    orders: Orders
    layer: Layer
    q: Components
    chains: Chains
    partition: Partition
    progress: Progress
    drawing: Drawing
    findings: Findings
    tally: Tally


def init(whole: Density, key: Array) -> State:
    sizes, dtype, keys = whole.sizes, whole.dtype, streams.split(key, 6)
    first = probe(whole, keys[0])
    orders, calls = chosen_orders(whole, keys[5], first)
    found, findings = search(whole, keys[1], first, orders)
    density = folded(whole, found.orders)
    shapes, log_masses, more = with_tables(density, keys[4], found.peaks, found.log_masses)
    q, chains = seeded(density, keys[2], first, shapes, log_masses)
    origin = jnp.zeros(sizes.dimension, dtype)
    return State(
        key=keys[3],
        orders=found.orders,
        layer=Layer.identity(origin),
        q=q,
        chains=chains,
        partition=Partition(jnp.zeros(sizes.slots, np.int32), jnp.zeros(sizes.slots, dtype)),
        progress=Progress.start(dtype),
        drawing=Drawing.not_begun(density),
        findings=findings._replace(
            has_wells=(jnp.isinf(log_masses) & jnp.isfinite(found.log_masses)).any()
        ),
        tally=Tally.of(origin).spending(calls + found.calls + more + sizes.chains),
    )


def step(whole: Density, state: State) -> tuple[State, Sample]:
    """One round, and a block of draws, which fills the rows from the old `num_drawn` to the new."""
    keys, is_frozen = streams.split(state.key, 5), state.progress.is_frozen
    density, drawing = folded(whole, state.orders), state.drawing
    given = density, state.layer, state.q, state.partition.votes

    def weigh(_: tuple) -> tuple:
        return even_points(*given, keys[1], state.tally, is_frozen)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(weigh, ())[:2])
    even, curve, tally = only_if(drawing.needs_points, weigh, (blank[0], blank[1], state.tally))

    pace = drawing.pace(density, state.progress, state.partition.has_modes(state.q))
    moved = advance(*given, keys[2], state.chains, drawing.fades, tally, pace)
    drawing = drawing.noting(even, is_frozen)._replace(fades=moved.fades)
    state = state._replace(key=keys[0], chains=moved.chains, drawing=drawing, tally=moved.tally)

    state = only_if(~is_frozen, lambda x: _learn(density, keys[3], x, even, moved), state)
    both = state, of_kept(density, moved.block)
    return only_if(is_frozen, lambda x: _draw(density, keys[4], *x, even, curve, moved), both)


def is_done(state: State, num_draws: int) -> Array:
    """Whether the draws are made, and the evidence has its points."""
    return (state.drawing.num_drawn >= num_draws) & state.drawing.has_evidence


def _learn(density: Density, key: Array, state: State, even: Sample, moved: Moved) -> State:
    keys, layer, old = streams.split(key, 4), state.layer, state.q
    pool = pooled(density, old, even, moved.block)
    progress = state.progress.after(density, old, pool, state.findings.is_blank)

    def renew(_: tuple) -> tuple[Components, Array]:
        return renewed(density, old, pool, ~layer.is_leaf, progress.may_grow(density))

    def improve(unchanged: tuple) -> tuple[Components, Array]:
        # After one round, the chains that began afar cannot yet tell what is spare.
        q, parents = only_if(progress.number > 1, renew, unchanged)
        leads = leads_of(density, keys[0], layer, old, state.chains.labels, moved.excess)[parents]
        return refit(density, keys[1], q, pool, leads, layer.is_leaf), parents

    slots = jnp.arange(density.sizes.slots, dtype=np.int32)
    q, parents = only_if(~progress.is_frozen, improve, (old, slots))
    points, labels = scattered(density, keys[2], q, pool, progress.is_frozen)
    chains = Chains(points, labels, state.chains.steps[parents])
    state = state._replace(q=q, chains=chains, progress=progress)

    if laplace.may_have_layer(density):
        is_early = ~progress.is_frozen & (progress.number <= _LAYER_ROUNDS)
        state = only_if(is_early, lambda x: _straighten(density, keys[3], x), state)
    return only_if(progress.is_frozen, lambda x: _freeze(density, x, pool), state)


def _straighten(density: Density, key: Array, state: State) -> State:
    is_new, layer, q, chains, calls = straightened(density, key, state.layer, state.q, state.chains)
    progress = either(is_new, state.progress.afresh(), state.progress)
    tally = state.tally.spending(calls)
    return state._replace(layer=layer, q=q, chains=chains, progress=progress, tally=tally)


def _freeze(density: Density, state: State, pool: Pool) -> State:
    partition, calls = find_modes(density, state.layer, state.q, pool)
    return state._replace(
        findings=reviewed(density, state.findings, state.layer.is_on, state.q, pool.log_z),
        partition=partition,
        drawing=state.drawing.begun(state.progress.cost),
        tally=state.tally.spending(calls),
    )


def _draw(
    density: Density,
    key: Array,
    state: State,
    own: Sample,
    even: Sample,
    curve: Array,
    moved: Moved,
) -> tuple[State, Sample]:
    """If the points show a hole, q thaws, with chains in it. Failing that, chains take over."""
    drawing, progress, count = state.drawing, state.progress, density.sizes.chains

    def by_points(_: tuple) -> tuple[State, Sample]:
        block, length, has_hole = resampled(
            density, key, even, curve, progress.cost, state.layer.is_on
        )
        marks = (np.arange(count, dtype=density.dtype) + 0.5) / count
        first = columns(even, systematic(softmax(even.log_ratios), marks))
        thawed = state._replace(
            chains=Chains(first.points, first.labels, state.chains.steps),
            progress=progress.thawed(),
            drawing=Drawing.not_begun(density),
        )
        onward = state._replace(drawing=drawing.after_resampling(length, has_hole))
        return either(has_hole & progress.may_thaw(density), thawed, onward), block

    by_chains = only_if(
        drawing.stride > 0, lambda x: x.after_chains(density, moved.block, moved.calls), drawing
    )
    return only_if(drawing.stride == 0, by_points, (state._replace(drawing=by_chains), own))
