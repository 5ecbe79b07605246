"""The moves through transport maps, which all work on the normal z behind a point.

A jump has three parts. A Hamiltonian flow takes z from the target to the standard normal, by fading
out the force of log p - log q. A Crank-Nicolson step z' = sqrt(1 - b^2) z + b noise follows, and
another component may take over. The flow then fades that one's force in. The work done by both
flows enters the acceptance ratio (Nilmeier, Crooks, Minh and Chodera, 2011), and falls as they
lengthen, so a jump can be accepted however poor the maps are. One formula gives five moves:

    independent   b = 1, a component from the weights, both flows
    rigid         b = 0, a component from the weights, both flows
    local         b tuned, no flow
    block         b = 1 on some of the axes that have wells, and 0 on the rest; no flow
    gradient      the first flow at full force and without friction: Hamiltonian Monte Carlo

The flows turn exactly under the normal's own force (Shahbaba, Lan, Johnson and Neal, 2014), so the
better a map is, the longer their steps can be.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from raptor_jax.approximation.maps import Maps
from raptor_jax.approximation.protocol import Chart
from raptor_jax.approximation.warps import Pieces
from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.moves.accept import GRADIENT, INDEPENDENT, LOCAL, RIGID, WALK, Noise, Proposal
from raptor_jax.moves.geometry import Place, pick
from raptor_jax.moves.jump import spread

BLOCK = WALK
NUM_UNIFORMS = 4

_FRICTION = 0.7  # without any, a flow cannot mend a wrong width; with more, it diffuses
_FLOW_STEP = 0.6  # of the gradient move's: under friction, the integrator's errors add up
_DIVERGED = 1e4


class Atlas(NamedTuple):
    """What stays fixed while the chains run."""

    maps: Maps
    pieces: Pieces | None
    chances: Float[Array, " K"]
    """Of the components, as destinations. They are q's weights."""

    def chart(self, owners: Int[Array, " chain"]) -> Chart:
        return self.maps.chart(owners, self.pieces)


class Account(NamedTuple):
    """What a proposal cost, and log q at its two ends with the flows' work included."""

    num_gradients: Float[Array, " chain"]
    log_q_before: Float[Array, " chain"]
    log_q_after: Float[Array, " chain"]


class _Flow(NamedTuple):
    """The settings of one flow."""

    length: Int[Array, ""]
    first: Float[Array, ""]
    last: Float[Array, ""]
    """The force fades from the first of these shares to the last."""
    steps: Float[Array, " chain"]
    key: tuple[Array, Array]


def locate(atlas: Atlas, position: Float[Array, "d chain"]) -> Place:
    regions = atlas.maps.regions(position)
    chart = atlas.chart(regions)
    normals = chart.pull(position)
    log_q = chart.push(normals)[1] + jnp.log(atlas.chances)[regions]
    return Place(position, normals, None, log_q=log_q, region=regions)


def propose(
    atlas: Atlas,
    place: Place,
    noise: Noise,
    move: Int[Array, ""],
    *,
    gradient_fn: Callable[[Array], Array] | None,
    steps: Float[Array, "K 3"],
    num_leapfrogs: Array,
    flow_length: Array,
) -> Proposal:
    """`steps` are those of the block, local and gradient moves."""
    dimension, source, old = len(noise.normal), place.region, place.whitened
    is_jump, is_gradient = (move == INDEPENDENT) | (move == RIGID), move == GRADIENT
    target = jnp.where(is_jump, pick(atlas.chances.cumsum()[:, None], noise.uniform[0]), source)
    jitter = spread(noise.uniform[1])
    mixing = _mixing(atlas.maps, move, steps[source].T * jitter[None], noise.uniform[2])
    words = (noise.uniform[2:NUM_UNIFORMS] * 2.0**31).astype(np.uint32)

    def half(normals: Array, is_second: Array) -> tuple[Array, tuple[Array, Array]]:
        stirred = jnp.sqrt(1 - mixing**2) * normals + mixing * noise.normal
        normals, owners = (
            jnp.where(is_second, stirred, normals),
            jnp.where(is_second, target, source),
        )
        count = jnp.where(is_jump, flow_length, num_leapfrogs * (is_gradient & ~is_second))
        if gradient_fn is None:
            return normals, (jnp.zeros_like(jitter), 0 * count)
        first, last = (x.astype(jitter.dtype) for x in (~is_second, is_second | is_gradient))
        sizes = steps[owners, 2] * jnp.where(is_gradient, jitter, _FLOW_STEP)
        settings = _Flow(count, first, last, sizes, (words[0][None], words[1][None] + is_second))
        moved, work = _flow(atlas, owners, gradient_fn, normals, noise.normal, settings)
        # A flow that has diverged is rejected, and the density is not asked about its end.
        is_stable = abs(work) < _DIVERGED
        work = jnp.where(is_stable, work, jnp.inf)
        return jnp.where(is_stable[None], moved, normals), (work, count)

    normals, (works, counts) = lax.scan(half, old, np.array([False, True]))
    position, log_q = atlas.chart(target).push(normals)
    log_q += jnp.log(atlas.chances)[target]
    before = place.log_q - works[0]
    is_inside = atlas.maps.regions(position) == target
    if atlas.maps.window is not None:
        is_inside &= atlas.maps.window.holds(position)
    after = jnp.where(is_inside, log_q + works[1], jnp.inf)
    new = Place(position, normals, None, log_q=log_q, region=target)
    length = jnp.where(target == source, ((normals - old) ** 2).sum(0), 2.0 * dimension)
    account = Account(jnp.full_like(jitter, counts.sum()), before, after)
    return Proposal(new, before - after, jnp.full_like(target, move), target, length, account)


def _mixing(maps: Maps, move: Array, steps: Float[Array, "3 chain"], uniform: Array) -> Array:
    """The b of each coordinate. A block is a run of the axes with wells, at a random place."""
    mixing = jnp.where(move == LOCAL, jnp.minimum(steps[1], 1), move == INDEPENDENT)[None]
    if maps.wells is None:
        return mixing
    axes, dimension = maps.wells.axes, maps.centres.shape[1]
    places = (np.arange(len(axes), dtype=uniform.dtype)[:, None] / len(axes) + uniform[None]) % 1
    is_chosen = (move == BLOCK) & (places < jnp.maximum(steps[:1], 1 / len(axes)))
    return jnp.broadcast_to(mixing, (dimension, len(uniform))).at[axes].max(is_chosen)


def _flow(
    atlas: Atlas,
    owners: Array,
    gradient_fn: Callable[[Array], Array],
    normals: Array,
    momenta: Array,
    flow: _Flow,
) -> tuple[Float[Array, "d chain"], Float[Array, " chain"]]:
    """Where the normals end, and the work: what the kicks added to (z^2 + momentum^2) / 2.

    A flow with friction draws its own momenta.
    """
    steps, rows = flow.steps[None], np.arange(len(normals), dtype=np.uint32)[:, None]
    chart, wells = atlas.chart(owners), atlas.maps.wells
    if wells is not None:  # a valley is a cliff in z, which no step could follow
        steps = steps * jnp.ones_like(normals[:, :1]).at[wells.axes].set(0)
    cosine, sine, has_friction = jnp.cos(steps / 2), jnp.sin(steps / 2), flow.first != flow.last

    def turn(normals: Array, momenta: Array) -> tuple[Array, Array]:
        return cosine * normals + sine * momenta, cosine * momenta - sine * normals

    def leapfrog(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        normals, momenta, work = carry

        def refresh(momenta: Array) -> Array:
            words = streams.threefry(flow.key, index.astype(np.uint32)[None, None], rows)
            kept = jnp.where(index > 0, jnp.exp(-_FRICTION * flow.steps), 0)[None]
            fresh = streams.to_quick_normal(streams.to_uniform(words, momenta.dtype))
            return kept * momenta + jnp.sqrt(1 - kept**2) * fresh

        momenta = lax.cond(has_friction, refresh, lambda same: same, momenta)
        normals, momenta = turn(normals, momenta)
        force = chart.misfit(normals, gradient_fn)
        progress = (index.astype(work.dtype) + 0.5) / flow.length.astype(work.dtype)
        share = flow.first + (flow.last - flow.first) * progress
        kicks = share * steps * jnp.where(jnp.isfinite(force), force, 0)
        return *turn(normals, momenta + kicks), work + (kicks * (momenta + kicks / 2)).sum(0)

    start = normals, momenta, jnp.zeros_like(flow.steps)
    normals, _, work = lax.fori_loop(jnp.zeros_like(flow.length), flow.length, leapfrog, start)
    return normals, work
