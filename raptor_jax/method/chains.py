"""The chains, and their three moves.

A chain has a label k, and (y, k) has the density p(y) r_k(y), where r is the responsibility under
q. That is p / q times k's own density. Every move works on the z that k whitens:

    trajectory    Hamiltonian steps that rotate exactly under a standard normal, and are kicked by
                  the rest of the slope. A slope of log p that is not known counts as q's.
    walk          the paper's regional random walk; under a layer, of the hubs alone
    jump          hands z, or a new draw of it, to any component, and is accepted by p / q

A walk or a jump is one leapfrog step of no length from a new z, so the density is compiled once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, divide, logsumexp, one_hot
from raptor_jax.method import laplace
from raptor_jax.method.components import Components, Frames, log_terms, radii, score, standard_score
from raptor_jax.method.density import GRADIENT_CALLS, Density, Points, Sample, Tally, either
from raptor_jax.method.laplace import Layer

_TRAJECTORY, _WALK, _JUMP, NUM_MOVES = range(4)
_ACCEPTANCE, _BLIND_ACCEPTANCE = 0.75, 0.3  # a higher rate than is usual visits narrow places
_AT_WALL = 0.6  # taken for the chance of leaving the support, which shorter steps would do too
_QUARTER_TURN = np.pi / 2  # after which a Gaussian's draw is independent of the last
_LONGEST_WALK = 100.0  # deviations: the walk widens a component that is far too narrow
_FIRST_STEP, _LEAST_STEP = 0.3, 1e-5  # the tuner can go from one to the other within a round
MOST_LEAPFROGS = 16  # longer trajectories gain little over more of them
_SHORTEST = 0.2  # of a step: some short ones free a chain from a place that is narrower than most


class Chains(NamedTuple):
    points: Points
    labels: Int[Array, " n"]
    steps: Float[Array, "K 2"]
    """Each component's angle of a leapfrog step, and its scale of the walk."""

    @classmethod
    def at(cls, density: Density, y: Float[Array, "d n"], labels: Array) -> "Chains":
        """Untuned. `advance` finds their values."""
        aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(density.values, y)[1])
        zeros = jnp.zeros_like(y[0])
        steps = jnp.full((density.sizes.slots, 2), _FIRST_STEP, y.dtype)
        return cls(Points(y, y, zeros - np.inf, zeros, aux), labels, steps)


class Pace(NamedTuple):
    """Of a round: its draws, the moves between them, and the most leapfrogs in a trajectory."""

    length: Array
    stride: Array
    longest: Array
    is_frozen: Array


class _Place(NamedTuple):
    """What a move needs of q, beside the points."""

    excess: Float[Array, "d n"]
    """The slope of log p / q, or zero where that is not known."""
    terms: Float[Array, "K n"]
    log_q: Float[Array, " n"]


def advance(
    density: Density,
    layer: Layer,
    q: Components,
    votes: Array,
    key: Array,
    chains: Chains,
    tally: Tally,
    pace: Pace,
) -> tuple[Chains, Sample, Float[Array, "d n"], Tally]:
    """A block of draws, and the excess slopes at the last.

    Until q is frozen the steps are tuned, and a chain keeps its label and does not jump, so that no
    component is drained before it is fitted.
    """
    (d, n), dtype, periods = chains.points.y.shape, density.dtype, density.periods
    (length, stride, longest, is_frozen), calls = pace, _calls(density, layer, dtype)
    leapfrogs = jnp.minimum(_num_leapfrogs(density, q, chains.steps), longest)

    def move(number: Array, carry: tuple) -> tuple:
        """Move -1 goes nowhere, and only fills in what is known of the place."""
        (old, labels, steps), here, block, tally = carry
        kind = jnp.where(number < 0, -1, number % jnp.where(is_frozen, NUM_MOVES, _JUMP))
        is_walk, is_jump = kind == _WALK, kind == _JUMP
        uniforms = streams.uniform(streams.fold(key, number + 1), (d + 6, n), dtype)
        momentum, radial = jnp.split(streams.to_normal(uniforms[: d + 1]), [d])
        u_label, u_target, u_fresh, u_step, u_accept = uniforms[d + 1 :]

        drawn = pick(jnp.exp(here.terms - here.log_q[None]), u_label)
        labels = jnp.where(is_frozen & (number >= 0), drawn, labels)
        targets = jnp.where(is_jump, pick(q.shares[:, None], u_target), labels)
        sizes = steps[labels] * (_SHORTEST + (2 - 2 * _SHORTEST) * u_step)[:, None]
        z = Frames.of(q.shapes, labels).whitened(old.y, periods)
        z += (is_walk & ~layer.is_leaf)[:, None] * sizes[None, :, _WALK] * momentum
        is_fresh = is_jump & ((u_fresh < 0.5) | (targets == labels))
        z = jnp.where(is_fresh[None], momentum * radii(radial, d), z)
        angles = jnp.minimum(sizes[:, _TRAJECTORY], _QUARTER_TURN) * (kind == _TRAJECTORY)
        count = jnp.where(kind == _TRAJECTORY, leapfrogs, 1)
        z, last, new, there, is_inside = _trajectory(
            density, layer, q, targets, (z, momentum, old, here), angles, count
        )

        own = jnp.take_along_axis(there.terms - here.terms, labels[None], 0)[0]
        gain = (new.height - old.height) - (there.log_q - here.log_q)
        gain += jnp.where(is_jump, 0, own + (momentum**2 - last**2).sum(0) / 2)
        chance = jnp.where(is_inside & (gain > -np.inf), jnp.exp(jnp.minimum(gain, 0)), 0)
        # A stored value stands, since a noisy density would not give it again.
        is_taken = ((u_accept < chance) & (number >= 0)) | (old.height == -np.inf)
        points, here = either(is_taken, new, old), either(is_taken | (number < 0), there, here)

        steps = jnp.where(is_frozen, steps, _tuned(density, steps, kind, labels, chance, new))
        regions = (here.terms + votes[:, None]).argmax(0).astype(np.int32)
        block = jax.tree.map(
            lambda rows, row: rows.at[jnp.maximum(number, 0) // stride].set(row),
            block,
            Sample(points, labels, regions, here.log_q, is_taken),
        )
        tally = tally.spending(count.astype(dtype) * n * calls).noting(new, z, is_frozen)
        return Chains(points, labels, steps), here, block, tally

    zeros = jnp.zeros(n, dtype)
    here = _Place(jnp.zeros((d, n), dtype), jnp.zeros((len(q.weights), n), dtype), zeros)
    first = Sample(chains.points, chains.labels, chains.labels, zeros, zeros > 0)
    block = jax.tree.map(lambda x: jnp.broadcast_to(x, (density.sizes.block, *x.shape)), first)
    end = jnp.where(stride > 0, length * stride, -1).astype(np.int32)
    chains, here, block, tally = lax.fori_loop(
        np.int32(-1), end, move, (chains, here, block, tally)
    )
    return chains, block, here.excess, tally


def _trajectory(
    density: Density,
    layer: Layer,
    q: Components,
    labels: Array,
    start: tuple[Array, Array, Points, _Place],
    angles: Array,
    count: Array,
) -> tuple:
    """Leapfrog steps, with any hubs held. It ends with z, the momentum, the points and their place.

    Also returns whether those are within half a period of their components.
    """
    frames, is_turned = Frames.of(q.shapes, labels), ~layer.is_hub[:, None]
    cos = jnp.where(is_turned, jnp.cos(angles)[None], 1)
    sin, half = is_turned * jnp.sin(angles)[None], is_turned * angles[None] / 2

    def kick(z: Array, place: _Place) -> Array:
        return half * (frames.stretched(frames.scales * place.excess, 1) + standard_score(z) + z)

    def leapfrog(_: Array, carry: tuple) -> tuple:
        impulse, z, momentum, *_ = carry
        momentum += impulse
        z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
        y, is_inside = frames.placed(z, density.periods)
        (points, excess), terms = (
            laplace.evaluate(density, layer, y, True),
            log_terms(density, q, y),
        )
        if density.gradients is not None:
            excess -= score(density, q, y, terms)
        place = _Place(jnp.where(jnp.isfinite(excess), excess, 0), terms, logsumexp(terms))
        impulse = kick(z, place)
        return impulse, z, momentum + impulse, points, place, is_inside

    carry = kick(start[0], start[3]), *start, jnp.ones(len(labels), bool)
    return lax.fori_loop(0, count, leapfrog, carry)[1:]


def _tuned(
    density: Density, steps: Array, kind: Array, labels: Array, chance: Array, tried: Points
) -> Array:
    """Each component's step for this kind of move, nearer to its rate of acceptance."""
    is_guided = (kind == _TRAJECTORY) & (density.gradients is not None)
    chance = jnp.where(is_guided & (tried.value == -np.inf), _AT_WALL, chance)
    errors = chance - jnp.where(is_guided, _ACCEPTANCE, _BLIND_ACCEPTANCE).astype(chance.dtype)
    members = one_hot(labels, len(steps), steps.dtype)
    changes = divide(members @ errors, members.sum(1))[:, None] * (np.arange(2) == kind)[None]
    longest = np.array([[_QUARTER_TURN, _LONGEST_WALK]], steps.dtype)
    return (steps * jnp.exp(changes)).clip(_LEAST_STEP, longest)


def _num_leapfrogs(density: Density, q: Components, steps: Array) -> Array:
    if density.gradients is None:
        return jnp.ones((), np.int32)
    wanted = _QUARTER_TURN / jnp.exp(q.shares @ jnp.log(steps[:, _TRAJECTORY]))
    return jnp.round(wanted).clip(1, MOST_LEAPFROGS).astype(np.int32)


def _calls(density: Density, layer: Layer, dtype: np.dtype) -> Array:
    return ((GRADIENT_CALLS if density.gradients else 1) + layer.calls).astype(dtype)


def calls_per_move(density: Density, layer: Layer, q: Components, steps: Array) -> Array:
    """On average, once q is frozen."""
    extra = (_num_leapfrogs(density, q, steps) - 1).astype(steps.dtype) / NUM_MOVES
    return _calls(density, layer, steps.dtype) * (1 + extra)


def pick(chances: Float[Array, "K n"], uniforms: Float[Array, " n"]) -> Int[Array, " n"]:
    """A row for each column, and never one that has no chance."""
    rows, totals = jnp.arange(len(chances), dtype=np.int32)[:, None], jnp.cumsum(chances, 0)
    has_begun = totals - chances <= uniforms[None] * totals[-1:]
    return jnp.where((chances > 0) & has_begun, rows, 0).max(0)
