"""The method: a state of arrays with fixed shapes, and a pure step.

q is a mixture of Student-t's, within one layer that follows a hierarchy's hubs. `init` climbs to
the peaks, and gives each a component. Each `step` is then one round:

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
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.method import drawing, laplace
from raptor_jax.method.chains import NUM_MOVES, Chains, advance, calls_per_move
from raptor_jax.method.components import Components
from raptor_jax.method.density import Density, Sample, Tally, either, only_if
from raptor_jax.method.growth import renewed
from raptor_jax.method.laplace import Layer
from raptor_jax.method.modes import Partition, find_modes
from raptor_jax.method.pooling import Pool, pooled, scattered
from raptor_jax.method.progress import Progress
from raptor_jax.method.refit import leads_of, refit
from raptor_jax.method.search import Findings, reviewed, search
from raptor_jax.method.seeding import seeded
from raptor_jax.method.starts import probe
from raptor_jax.method.straightening import straightened
from raptor_jax.method.weighing import even_points

_LAYER_ROUNDS = 8  # later, q has tiled a funnel with components, and would lose them
_EVIDENCE_POINTS = 2**14  # for an error in log Z of about 0.003, if q fits


class State(NamedTuple):
    """All that a fit knows.

    Attributes:
        stride: the moves between a chain's draws; zero while draws are resampled.
        num_drawn: by each chain. It is -1 while the chains' stride is on trial.
        log_ratios: log p / q at the last rounds' even points from the frozen q, or NaN.
    """

    key: Array
    layer: Layer
    q: Components
    chains: Chains
    partition: Partition
    progress: Progress
    stride: Array
    num_drawn: Array
    log_ratios: Float[Array, "round n"]
    findings: Findings
    tally: Tally


def init(density: Density, key: Array) -> State:
    sizes, dtype, keys = density.sizes, density.dtype, streams.split(key, 4)
    first = probe(density, keys[0])
    peaks, log_masses, findings, calls = search(density, keys[1], first)
    q, chains = seeded(density, keys[2], first, peaks, log_masses)
    zero, origin = jnp.zeros((), dtype), jnp.zeros(sizes.dimension, dtype)
    num_rounds = max(round(_EVIDENCE_POINTS * min(sizes.effort, 1) / sizes.points), 1)
    return State(
        key=keys[3],
        layer=Layer.identity(origin),
        q=q,
        chains=chains,
        partition=Partition(jnp.zeros(sizes.slots, np.int32), jnp.zeros(sizes.slots, dtype)),
        progress=Progress.start(dtype),
        stride=jnp.int32(NUM_MOVES - 1),
        num_drawn=jnp.int32(0),
        log_ratios=jnp.full((num_rounds, sizes.points), np.nan, dtype),
        findings=findings,
        tally=Tally(calls + sizes.chains, zero, zero, origin),
    )


def step(density: Density, state: State) -> tuple[State, Sample]:
    """One round, and a block of draws, which fills the rows from the old `num_drawn` to the new."""
    keys, is_frozen = streams.split(state.key, 5), state.progress.is_frozen
    given = density, state.layer, state.q, state.partition.votes

    def weigh(_: tuple) -> tuple:
        return even_points(*given, keys[1], state.tally, is_frozen)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(weigh, ()))
    is_weighed = (state.stride == 0) | jnp.isnan(state.log_ratios[-1, 0])
    even, curve, tally = only_if(is_weighed, weigh, (blank[0], blank[1], state.tally))
    ratios = jnp.vstack([even.log_ratios, state.log_ratios[:-1]])
    ratios = jnp.where(is_frozen & is_weighed, ratios, state.log_ratios)

    pace = drawing.pace_of(density, state.progress.cost, state.stride, is_frozen)
    chains, block, excess, tally = advance(*given, keys[2], state.chains, tally, pace)
    state = state._replace(key=keys[0], chains=chains, log_ratios=ratios, tally=tally)

    state = only_if(~is_frozen, lambda x: _learn(density, keys[3], x, even, block, excess), state)
    return only_if(is_frozen, lambda x: _draw(density, keys[4], *x, even, curve), (state, block))


def is_done(density: Density, state: State) -> Array:
    """Whether the draws are made, and the evidence has its points."""
    return (state.num_drawn >= density.sizes.length) & ~jnp.isnan(state.log_ratios[-1, 0])


def _learn(
    density: Density, key: Array, state: State, even: Sample, block: Sample, excess: Array
) -> State:
    keys, layer, old = streams.split(key, 4), state.layer, state.q
    pool = pooled(density, old, even, block)
    progress = state.progress.after(density, old, pool, state.findings.is_blank)

    def renew(_: tuple) -> tuple[Components, Array]:
        return renewed(density, old, pool, ~layer.is_leaf, ~progress.is_drifting)

    def improve(unchanged: tuple) -> tuple[Components, Array]:
        # After one round, the chains that began afar cannot yet tell what is spare.
        q, parents = only_if(progress.number > 1, renew, unchanged)
        leads = leads_of(density, keys[0], layer, old, state.chains.labels, excess)[parents]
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
    by_chains = (~(state.progress.cost < drawing.MOST_COST)).astype(np.int32)
    return state._replace(
        findings=reviewed(density, state.findings, state.layer.is_on, state.q, pool.log_z),
        partition=partition,
        stride=NUM_MOVES * by_chains,
        num_drawn=-by_chains,
        tally=state.tally.spending(calls),
    )


def _draw(
    density: Density, key: Array, state: State, block: Sample, even: Sample, curve: Array
) -> tuple[State, Sample]:
    """If the points show a hole, q thaws, with chains in it. Failing that, chains take over."""
    is_resampled = state.stride == 0
    drawn, length, has_hole = drawing.resampled(density, key, even, curve, state.progress.cost)
    calls = calls_per_move(density, state.layer, state.q, state.chains.steps)
    stride = drawing.next_stride(density, block, state.stride, calls)
    length = jnp.where(is_resampled, length, jnp.where(state.num_drawn < 0, 1, density.sizes.block))
    onward = state._replace(
        stride=jnp.where(is_resampled, NUM_MOVES * has_hole, stride).astype(np.int32),
        num_drawn=state.num_drawn + length,
    )
    first = jax.tree.map(lambda rows: rows[0], drawn)
    thawed = state._replace(
        chains=Chains(first.points, first.labels, state.chains.steps),
        progress=state.progress.thawed(),
        stride=jnp.int32(NUM_MOVES - 1),
        num_drawn=jnp.int32(0),
        log_ratios=jnp.full_like(state.log_ratios, np.nan),
    )
    is_thawed = is_resampled & has_hole & state.progress.may_thaw(density)
    return either(is_thawed, thawed, onward), either(is_resampled, drawn, block)
