"""Step sizes, the shares of the moves, and the number of steps between draws."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, count_labels, divide, namespace, normalize
from raptor_jax.fit import settings
from raptor_jax.fit.problem import Problem
from raptor_jax.moves.accept import GRADIENT, INDEPENDENT, LOCAL, NUM_MOVES, REST, WALK
from raptor_jax.samplers.frozen import Attempts

_MOVES = np.arange(NUM_MOVES)


class Moves(NamedTuple):
    """The settings that all components share."""

    shares: Float[Array, " move"]
    num_leapfrogs: Int[Array, ""]
    stride: Int[Array, ""]

    @property
    def costs(self) -> Float[Array, " move"]:
        """In density calls, counting a gradient as three."""
        calls = namespace(self).where(_MOVES == GRADIENT, 1 + 3 * (self.num_leapfrogs + 1), 1)
        return calls.astype(self.shares.dtype)


class MoveCounts(NamedTuple):
    """A gain of one is a step as long as that between two independent draws."""

    tries: Float[Array, "move K"]
    accepted: Float[Array, "move K"]
    gains: Float[Array, "move K"]


def first_moves(problem: Problem, shares: tuple[float, ...]) -> Moves:
    is_used = (_MOVES != GRADIENT) | problem.has_gradient_move
    moves = normalize(np.where(is_used, shares, 0).astype(problem.dtype)), np.int32(2), np.int32(1)
    return Moves._make(map(problem.xp.asarray, moves))


def tally_moves(attempts: Attempts, size: int, dimension: int) -> MoveCounts:
    """How each move fared from each component."""
    xp = namespace(attempts)
    move, component, probability, length, _ = jax.tree.map(xp.ravel, attempts)
    gain = xp.where(probability > 0, probability * xp.minimum(length / (2 * dimension), 1), 0)
    gain = xp.where(move == INDEPENDENT, probability, gain)
    cells = move * size + xp.minimum(component, size - 1)
    terms = xp.ones_like(gain), probability, gain
    return MoveCounts._make(
        count_labels(cells, (REST + 1) * size, x).reshape(-1, size)[:REST] for x in terms
    )


def tune_steps(
    steps: Float[Array, "K 3"], tally: MoveCounts, rules: tuple = settings.STEP_RULES
) -> Float[Array, "K 3"]:
    """Move each component's step sizes towards their best acceptance rates."""
    xp, columns = namespace(steps, tally), []
    for step, move, (target, power, largest) in zip(
        steps.T, (WALK, LOCAL, GRADIENT), rules, strict=True
    ):
        tries, accepted, borrowed = tally.tries[move], tally.accepted[move], settings.BORROWED_TRIES
        pooled = (accepted.sum() + target) / (tries.sum() + 1)
        rate = (accepted + borrowed * pooled) / (tries + borrowed)
        factor = (_odds(rate) / _odds(target)) ** power
        columns.append(xp.clip(step * factor, settings.LEAST_STEP, largest))
    return xp.stack(columns, 1)


def _odds(rate: Array) -> Array:
    return (rate + settings.ODDS_MARGIN) / (1 - rate + settings.ODDS_MARGIN)


def count_leapfrogs(
    steps: Float[Array, "K 3"], weights: Array, most: int = settings.LEAPFROGS
) -> Int[Array, ""]:
    xp = namespace(steps, weights)
    typical = xp.exp((weights * xp.log(steps[:, 2])).sum())
    return xp.clip(xp.ceil(settings.TRAJECTORY / typical), 2, most).astype(np.int32)


def share_moves(moves: Moves, tally: MoveCounts, reach: Float[Array, " K"]) -> tuple[Moves, Array]:
    """Share out the work among the moves in use, by gain per cost; also returns a step's gain.

    `reach` is each component's share of what the chains must cross: a step within one covers only
    that much, and a trajectory the root of it.
    """
    xp, tries, is_used = namespace(tally), tally.tries.sum(1), moves.shares > 0
    discount = xp.where((_MOVES == INDEPENDENT)[:, None], 1, reach[None])
    discount = xp.where((_MOVES == GRADIENT)[:, None], xp.sqrt(reach)[None], discount)
    gain = divide((tally.gains * discount).sum(1), tries)
    merit = gain / moves.costs
    earned = normalize(divide(merit, merit.max()) ** settings.MERIT_POWER)
    floors = xp.where(is_used, xp.asarray(settings.WORK_FLOORS, earned.dtype), 0)
    shares = normalize((floors + (1 - floors.sum()) * earned) / moves.costs)
    # The next tally must see the gradient move, however dear it is.
    least = xp.where(is_used & (_MOVES == GRADIENT), settings.LEAST_GRADIENT_SHARE, 0)
    shares = normalize(xp.maximum(shares, least.astype(shares.dtype)))
    return moves._replace(shares=shares), (shares * gain).sum()


def with_stride(moves: Moves, gain: Array, wanted: float, most_calls: float) -> Moves:
    """Take as many steps between draws as add up to a `wanted` gain, within `most_calls`."""
    xp = namespace(moves, gain)
    most = xp.maximum(most_calls / (moves.shares * moves.costs).sum(), 1)
    steps = xp.nan_to_num(xp.clip(divide(wanted, gain), 1, most), nan=1)
    return moves._replace(stride=xp.round(steps).astype(np.int32))


def measured_gain(points: Float[Array, "chain draw d"], stride: Array) -> Array:
    """The rate per step at which the slower coordinates forget, from their lag-one correlation."""
    xp = namespace(points)
    points = points - points[:1, :1]
    steps = ((points[:, 1:] - points[:, :-1]) ** 2).mean((0, 1))
    correlations = xp.clip(1 - divide(steps, 2 * points.var((0, 1))), *settings.CORRELATIONS)
    return -xp.log(xp.sqrt((correlations**2).mean())) / stride.astype(points.dtype)
