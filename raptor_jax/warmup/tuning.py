"""Step sizes, the shares of the moves, and the number of steps between draws."""

import jax
import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, divide, namespace, normalize, one_hot
from raptor_jax.moves.accept import GRADIENT, INDEPENDENT, LOCAL, NUM_MOVES, RIGID, WALK
from raptor_jax.samplers.frozen import Attempts
from raptor_jax.samplers.jumping import Tuning

_MAX_LEAPFROGS = 24
_MAX_WORK = 32  # density calls for each draw, at an effort of one

# Every move keeps a share: each one frees chains from places where the others stick.

_FLOORS = np.zeros(NUM_MOVES)
_FLOORS[[WALK, INDEPENDENT, LOCAL, RIGID, GRADIENT]] = (
    0.04,
    0.15,
    0.1,
    0.01,
    0.0,
)


def tally_moves(attempts: Attempts, size: int, dimension: int) -> Float[Array, "3 move K"]:
    """The tries, acceptances and gains of each move from each component.

    A gain of one is a step as long as that between two independent draws.
    """
    xp = namespace(attempts)
    move, component, probability, length, _ = jax.tree.map(xp.ravel, attempts)
    gain = xp.where(probability > 0, probability * xp.minimum(length / (2 * dimension), 1), 0)
    gain = xp.where(move == INDEPENDENT, probability, gain)
    amounts = xp.stack([xp.ones_like(gain), probability, gain])
    by_move = amounts[:, None] * one_hot(move, NUM_MOVES, gain.dtype)[None]
    return by_move @ one_hot(component, size, gain.dtype).T


def tune_steps(tuning: Tuning, tally: Array, weights: Array) -> Tuning:
    """Move each component's step sizes towards their best acceptance rates."""
    xp, (tries, accepted, _) = namespace(tally), tally

    def scaled(steps: Array, move: int, target: float, gain: float, largest: float) -> Array:
        # A component with few tries borrows from the rest.
        pooled = (accepted[move].sum() + target) / (tries[move].sum() + 1)
        rate = (accepted[move] + 8 * pooled) / (tries[move] + 8)
        odds = (rate + 0.02) / (1.02 - rate) * ((1.02 - target) / (target + 0.02))
        return xp.clip(steps * odds**gain, 1e-4, largest)

    local_walks = scaled(tuning.walk_scales[:-1], WALK, 0.3, 0.6, 100)
    gradient_steps = scaled(tuning.gradient_steps, GRADIENT, 0.65, 0.3, 1.3)
    typical = xp.exp((weights * xp.log(gradient_steps)).sum())
    return tuning._replace(
        walk_scales=xp.concatenate([local_walks, tuning.walk_scales[-1:]]),
        local_steps=scaled(tuning.local_steps, LOCAL, 0.4, 0.5, 3),
        gradient_steps=gradient_steps,
        num_leapfrogs=xp.clip(xp.ceil(1.5 / typical), 2, _MAX_LEAPFROGS).astype(np.int32),
    )


def move_costs(tuning: Tuning) -> Float[Array, " move"]:
    """In density calls, counting a gradient as three."""
    xp = namespace(tuning)
    calls = xp.where(xp.arange(NUM_MOVES) == GRADIENT, 1 + 3 * (tuning.num_leapfrogs + 1), 1)
    return calls.astype(tuning.shares.dtype)


def share_moves(
    tuning: Tuning, tally: Array, reach: Float[Array, " K"], has_gradient: bool
) -> tuple[Tuning, Array]:
    """Share out the work by gain per cost; also returns the expected gain of a step.

    `reach` is each component's share of what the chains must cross: a step within one covers only
    that much.
    """
    xp, (tries, _, gains) = namespace(tally), tally
    moves = np.arange(NUM_MOVES)
    discount = xp.where((moves == INDEPENDENT)[:, None], 1, reach[None])
    discount = xp.where((moves == GRADIENT)[:, None], xp.sqrt(reach)[None], discount)
    # A rigid jump changes the mode and nothing else, so its share follows its own rule below.
    gain = xp.where(moves == RIGID, 0, divide((gains * discount).sum(1), tries.sum(1)))
    costs = move_costs(tuning)
    merit = gain / costs
    work = normalize(divide(merit, merit.max()) ** 3)

    floors = xp.asarray(_FLOORS + 0.1 * has_gradient * (moves == GRADIENT), work.dtype)
    rigid, independent = divide(gains.sum(1), tries.sum(1))[xp.asarray([RIGID, INDEPENDENT])]
    is_worthwhile = (moves == RIGID) & (rigid > 3 * independent)
    work = floors + 0.7 * work + xp.where(is_worthwhile, 0.1, 0).astype(work.dtype)
    shares = normalize(work / costs)
    # The next tally must see every move, however dear.
    shares = normalize(xp.maximum(shares, xp.where(floors > 0.05, 0.07, 0).astype(work.dtype)))
    return tuning._replace(shares=shares), (shares * gain).sum()


def choose_stride(tuning: Tuning, gain: Array, wanted: float, effort: float) -> Array:
    """The steps between draws that add up to a `wanted` gain, within the limit on work."""
    xp = namespace(tuning, gain)
    most = xp.maximum(_MAX_WORK * effort / (tuning.shares * move_costs(tuning)).sum(), 1)
    steps = xp.clip(wanted * min(effort, 1) / xp.maximum(gain, 1e-6), 1, most)
    return xp.round(steps).astype(np.int32)


def measured_gain(points: Float[Array, "chain draw d"], stride: Array) -> Array:
    """The rate per step at which the slower coordinates forget, from their lag-one correlation."""
    xp = namespace(points)
    points = points - points[:1, :1]
    steps = ((points[:, 1:] - points[:, :-1]) ** 2).mean((0, 1))
    correlations = xp.clip(1 - divide(steps, 2 * points.var((0, 1))), 0.03, 0.999)
    return -xp.log(xp.sqrt((correlations**2).mean())) / stride
