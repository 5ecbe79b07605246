"""The chains, and their moves.

A chain has a label k, and (y, k) has the density p(y) r_k(y), where r is the responsibility under
q. That is p / q times k's own density. Every move works on the z that k whitens:

    trajectory    Hamiltonian steps; with no gradient, the Crank-Nicolson walk
    walk          the paper's regional random walk; under a layer, of the hubs alone
    jump          hands a new draw of z to any component; or the old one, with any hubs drawn anew

If q fits too poorly for jumps, a trajectory first fades out the slope of log p / q, and another
fades it in after the jump. Their work enters its ratios (Nilmeier and others, 2011).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, divide, one_hot
from raptor_jax.method.components import Components, Frames, drawn, log_base
from raptor_jax.method.density import GRADIENT_CALLS, Density, Points, Sample, Tally, either
from raptor_jax.method.laplace import Layer
from raptor_jax.method.loops import only_if, repeat
from raptor_jax.method.trajectories import Course, Phase, Place, followed

_TRAJECTORY, _WALK, _JUMP, NUM_MOVES = range(4)
_LEAVE = NUM_MOVES  # the fade before a jump
_ACCEPTANCE, _BLIND_ACCEPTANCE = 0.75, 0.3  # a higher rate than is usual visits narrow places
_AT_WALL = 0.6  # taken for the chance of leaving the support, which shorter steps would do too
_QUARTER_TURN = np.pi / 2  # after which a Gaussian's draw is independent of the last
_LONGEST_WALK = 100.0  # deviations: the walk widens a component that is far too narrow
_FIRST_STEP, _LEAST_STEP = 0.3, 1e-5  # the tuner can go from one to the other within a round
MOST_LEAPFROGS = 16  # longer trajectories gain little over more of them
_SHORTEST = 0.2  # of a step: some short ones free a chain from a place that is narrower than most
_FADING_STEP = 0.7  # of a tuned one, and all alike: the errors of two long trajectories add up
_KEPT_FADES = 64  # of each chain, for the evidence


class Chains(NamedTuple):
    points: Points
    labels: Int[Array, " n"]
    steps: Float[Array, "K 2"]
    """Each component's angle of a leapfrog step, and its scale of the walk."""

    @classmethod
    def at(cls, density: Density, y: Float[Array, "d n"], labels: Array) -> "Chains":
        """Untuned. `advance` finds their values."""
        zeros = jnp.zeros_like(y[0])
        points = Points(y, y, zeros - np.inf, zeros, density.blank_aux(y))
        return cls(points, labels, jnp.full((density.sizes.slots, 2), _FIRST_STEP, y.dtype))


class Fades(NamedTuple):
    """Attributes:
    length: in leapfrog steps. With none, jumps are plain.
    ratios: log p / q with the work, at each chain and at what it was offered; the latest first.
    """

    length: Array
    count: Array
    ratios: Float[Array, "2 jump n"]

    @classmethod
    def of(cls, density: Density, length: Array) -> "Fades":
        ratios = jnp.full((2, _KEPT_FADES, density.sizes.chains), np.nan, density.dtype)
        return cls(jnp.asarray(length, np.int32), jnp.int32(0), ratios)


class Pace(NamedTuple):
    """Of a round: its draws, the moves between them, and the most leapfrogs in a trajectory."""

    length: Array
    stride: Array
    longest: Array
    is_frozen: Array
    is_faded: Array


class Moved(NamedTuple):
    """Attributes:
    excess, chances: the slopes of log p / q at the last draw, and its proposals' acceptance.
    calls: that the block took.
    """

    chains: Chains
    block: Sample
    excess: Float[Array, "d n"]
    chances: Float[Array, " n"]
    fades: Fades
    tally: Tally
    calls: Array


class _Moving(NamedTuple):
    chains: Chains
    here: Place
    is_taken: Array
    chances: Float[Array, " n"]
    work: Float[Array, " n"]
    """Of the last move, which a fade hands to its jump."""
    fades: Fades
    tally: Tally


def advance(
    density: Density,
    layer: Layer,
    q: Components,
    votes: Array,
    key: Array,
    chains: Chains,
    fades: Fades,
    tally: Tally,
    pace: Pace,
) -> Moved:
    """By a block of draws.

    Until q is frozen the steps are tuned, and a chain keeps its label and does not jump, so that no
    component is drained before it is fitted.
    """
    leapfrogs = jnp.minimum(_num_leapfrogs(density, q, chains.steps), pace.longest)
    kinds = jnp.where(pace.is_faded, jnp.int32([0, 1, _LEAVE, _JUMP]), jnp.int32([0, 1, _JUMP, 0]))
    cycle = jnp.where(pace.is_frozen, NUM_MOVES + pace.is_faded, _JUMP)

    def move(number: Array, moving: _Moving) -> _Moving:
        """Move -1 goes nowhere, and only fills in what is known of the place."""
        kind, own = jnp.where(number < 0, -1, kinds[number % cycle]), streams.fold(key, number + 1)
        return _moved(density, layer, q, own, moving, kind, leapfrogs, pace)

    def sample_of(moving: _Moving) -> Sample:
        regions = (moving.here.terms + votes[:, None]).argmax(0).astype(np.int32)
        return Sample(*moving.chains[:2], regions, moving.here.log_q, moving.is_taken)

    def draw(row: Array, carry: tuple[_Moving, Sample]) -> tuple[_Moving, Sample]:
        moving = repeat((row + 1) * pace.stride, move, carry[0], row * pace.stride - (row == 0))
        return moving, jax.tree.map(lambda x, y: x.at[row].set(y), carry[1], sample_of(moving))

    here = Place.blank(density, chains.points.y)
    fresh = tally._replace(calls=0 * tally.calls)
    moving = _Moving(chains, here, here.log_q > 0, here.log_q, here.log_q, fades, fresh)
    block = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (density.sizes.block, *x.shape)), sample_of(moving)
    )
    moving, block = repeat(pace.length * (pace.stride > 0), draw, (moving, block))
    chains, here, _, chances, _, fades, own = moving
    return Moved(chains, block, here.excess, chances, fades, own.spending(tally.calls), own.calls)


def _moved(
    density: Density,
    layer: Layer,
    q: Components,
    key: Array,
    moving: _Moving,
    kind: Array,
    leapfrogs: Array,
    pace: Pace,
) -> _Moving:
    (old, labels, steps), here, fades = moving.chains, moving.here, moving.fades
    (d, n), is_jump, is_leaving = old.y.shape, kind == _JUMP, kind == _LEAVE
    is_entering = is_jump & pace.is_faded
    uniforms = streams.uniform(key, (d + 6, n), density.dtype)
    normals = streams.to_normal(uniforms[: d + 1])
    noise, (u_label, u_target, u_fresh, u_step, u_accept) = normals[1:], uniforms[d + 1 :]

    chosen = pick(jnp.exp(here.terms - here.log_q[None]), u_label)
    labels = jnp.where(pace.is_frozen & (kind >= 0), chosen, labels)
    targets = jnp.where(is_jump, pick(q.shares[:, None], u_target), labels)
    is_fresh = is_jump & ((u_fresh < 0.5) | pace.is_faded | ((targets == labels) & ~layer.is_on))
    jitter = _SHORTEST + (2 - 2 * _SHORTEST) * u_step
    sizes = steps[targets] * jnp.where(is_leaving | is_entering, _FADING_STEP, jitter)[:, None]

    z_old = Frames.of(q.shapes, labels).whitened(old.y, density.periods)
    z = z_old + ((kind == _WALK) & ~layer.is_leaf)[:, None] * sizes[None, :, _WALK] * noise
    is_redrawn = (is_jump & layer.is_hub)[:, None]
    z = jnp.where(is_redrawn, noise, z)
    z = jnp.where(is_fresh[None], drawn(q.shapes, targets, uniforms[1 : d + 1], normals), z)
    momentum = only_if(
        is_entering, lambda x: streams.normal(streams.fold(key, 1), x.shape, x.dtype), noise
    )

    count = jnp.where(is_leaving | is_entering, fades.length, leapfrogs * (kind == _TRAJECTORY))
    ends = ((~x).astype(z.dtype) for x in (is_entering, is_leaving))
    angles = jnp.minimum(sizes[:, _TRAJECTORY], _QUARTER_TURN)
    course = Course(angles, count, (kind != _TRAJECTORY) & ~is_leaving, *ends)
    start = Phase(z, momentum, density.guessed(old), here, jnp.ones(n, bool))
    end = followed(density, layer, q, Frames.of(q.shapes, targets), start, course)
    new = density.decided(end.points, streams.fold(key, 0))

    three = jnp.hstack([labels, targets, targets]), jnp.hstack([z_old, z, end.z])
    at_old, at_start, at_end = log_base(q.shapes, *three).reshape(3, n)
    work = at_end - at_start + (momentum**2 - end.momentum**2).sum(0) / 2
    offered = jnp.where(end.is_inside, new.height - end.place.log_q + work, -np.inf)
    held = old.height - here.log_q - jnp.where(is_entering, moving.work, 0)
    change = at_start - at_old + jnp.where(is_redrawn, z**2 - z_old**2, 0).sum(0) / 2
    gain = offered - held + jnp.where(is_fresh, 0, change)
    chance = jnp.where(gain > -np.inf, jnp.exp(jnp.minimum(gain, 0)), 0)

    # A stored value stands, since a noisy density would not give it again.
    is_taken = ((u_accept < chance) & (kind >= 0) & ~is_leaving) | (old.height == -np.inf)
    points, here = either(is_taken, new, old), either(is_taken | (kind < 0), end.place, here)
    steps = jnp.where(pace.is_frozen, steps, _tuned(density, steps, kind, labels, chance, new))
    pair = jnp.stack([jnp.nan_to_num(held, nan=np.inf), jnp.nan_to_num(offered, nan=-np.inf)])
    ratios = jnp.concatenate([pair[:, None], fades.ratios[:, :-1]], 1)
    fades = either(is_entering, Fades(fades.length, fades.count + 1, ratios), fades)
    calls = (count + course.is_new) * _calls(density) + course.is_new * layer.calls
    tally = moving.tally.spending((calls + density.deciding_calls).astype(z.dtype) * n)
    tally = tally.noting(new, end.z, pace.is_frozen)
    return _Moving(Chains(points, labels, steps), here, is_taken, chance, work, fades, tally)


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


def _calls(density: Density) -> int:
    return GRADIENT_CALLS if density.gradients else 1


def pick(chances: Float[Array, "K n"], uniforms: Float[Array, " n"]) -> Int[Array, " n"]:
    """A row for each column, and never one that has no chance."""
    rows, totals = jnp.arange(len(chances), dtype=np.int32)[:, None], jnp.cumsum(chances, 0)
    has_begun = totals - chances <= uniforms[None] * totals[-1:]
    return jnp.where((chances > 0) & has_begun, rows, 0).max(0)
