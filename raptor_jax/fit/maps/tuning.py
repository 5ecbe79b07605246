"""The steps, the lengths of the flows and the shares of the moves, under transport maps."""

import numpy as np
from jaxtyping import Float

from raptor_jax.approximation.maps import Maps
from raptor_jax.base.backend import Array, divide, normalize
from raptor_jax.fit import settings, tuning
from raptor_jax.fit.problem import Problem
from raptor_jax.moves.accept import GRADIENT, INDEPENDENT, LOCAL, NUM_MOVES, RIGID
from raptor_jax.moves.flow import BLOCK
from raptor_jax.samplers.frozen import Chunk
from raptor_jax.samplers.transported import Transport


def first_transport(problem: Problem, maps: Maps, gradient_steps: list[float]) -> Transport:
    """With the moves that stay within a mode."""
    shares, d = np.zeros(NUM_MOVES), problem.dimension
    shares[GRADIENT if problem.is_differentiable else LOCAL] = 1
    shares[BLOCK] = maps.wells is not None
    steps = np.tile([0.5, min(2 / d**0.5, 1), gradient_steps[0]], (len(maps.weights), 1))
    steps[: len(gradient_steps), 2] = gradient_steps
    leapfrogs = tuning.count_leapfrogs(steps, maps.weights, settings.BURN_IN_LEAPFROGS)
    transport = Transport(maps, normalize(shares), steps, leapfrogs, np.int32(0))
    return diluted(transport, max(problem.sizes.thrift**0.5, settings.LEAST_BUSY))


def diluted(transport: Transport, share: float) -> Transport:
    """With only this share of the steps left as they were. The chains rest for the others."""
    return transport._replace(shares=share * transport.shares)


def tally_of(transport: Transport, chunk: Chunk) -> tuning.MoveCounts:
    return tuning.tally_moves(chunk.attempts, *transport.maps.centres.shape)


def with_steps(transport: Transport, chunk: Chunk) -> tuple[Transport, bool]:
    """With trajectories of a quarter period. Also says whether the steps have about settled."""
    steps = tuning.tune_steps(transport.steps, tally_of(transport, chunk), settings.MAP_STEP_RULES)
    steps[:, :2] = np.minimum(steps[:, :2], 1)
    changes = abs(transport.maps.weights @ np.log(steps / transport.steps))
    leapfrogs = tuning.count_leapfrogs(steps, transport.maps.weights, settings.BURN_IN_LEAPFROGS)
    is_tuned = bool(changes[2 if transport.shares[GRADIENT] else 1] < settings.AXES_SETTLED)
    return transport._replace(steps=steps, num_leapfrogs=leapfrogs), is_tuned


def lengthened(transport: Transport, chunk: Chunk, factor: float) -> Transport:
    """With trajectories that last `factor` times as long, in steps that are tuned to the chunk."""
    steps, weights = with_steps(transport, chunk)[0].steps, transport.maps.weights
    factor *= np.exp(weights @ np.log(transport.steps / steps)[:, 2])
    count = np.clip(round(factor * transport.num_leapfrogs), 2, settings.MOST_LEAPFROGS)
    return transport._replace(steps=steps, num_leapfrogs=np.int32(count))


def costs(transport: Transport) -> Float[Array, " move"]:
    """In density calls, counting a gradient as three."""
    gradients = np.zeros(NUM_MOVES)
    gradients[[INDEPENDENT, RIGID]] = 2 * transport.flow_length
    gradients[GRADIENT] = transport.num_leapfrogs
    return 1 + 3 * gradients


def slowest_gain(transport: Transport, chunk: Chunk) -> float:
    """Of one gradient move, in the coordinate that it moves least, within a mode."""
    labels, points, wells = chunk.label[:, 0], chunk.position.copy(), transport.maps.wells
    for label in np.unique(labels):
        points[labels == label] -= points[labels == label].mean((0, 1))
    moves = np.diff(points, axis=1)[:, chunk.attempts.move[0, 1:] == GRADIENT]
    gains = divide((moves**2).mean((0, 1)), 2 * points.var((0, 1)))
    is_free = slice(None) if wells is None else ~wells.frame[:, wells.axes].any(1)
    return float(gains[is_free].min(initial=1))


def slowest_rate(points: Float[Array, "chain draw d"]) -> float:
    """At which any coordinate forgets from draw to draw, judged by the spread of the chains' means.

    The correlation of neighbouring draws would miss a slow part beneath a fast one.
    """
    rates, lags = np.geomspace(*settings.RATES), np.arange(points.shape[1])
    shares = np.exp(-rates[:, None, None] * abs(lags[:, None] - lags)).mean((1, 2))
    found = divide(points.mean(1).var(0), points.var((0, 1))).max(initial=0)
    return float(np.interp(-found, -shares, rates))


def gains(transport: Transport, chunk: Chunk) -> Float[Array, " move"]:
    """How much of what each move is for it does in a step: one is as good as a fresh draw."""
    (tries, accepted, lengths), wells = tally_of(transport, chunk), transport.maps.wells
    if wells is not None:
        lengths[BLOCK] = accepted[BLOCK] * np.maximum(transport.steps[:, 0], 1 / len(wells.axes))
    if tries[GRADIENT].any():
        lengths[GRADIENT] = tries[GRADIENT] * slowest_gain(transport, chunk)
    return divide(lengths.sum(1), tries.sum(1))


def share_moves(transport: Transport, gains: Float[Array, " move"]) -> Transport:
    """Independent draws do all that is needed. They compete with the other moves together.

    Those are each needed: within a mode, between wells and between modes. The slowest gets the most
    work, but only by a square root, or it would starve the rest when it is hopeless.
    """
    is_needed = transport.shares > 0
    is_needed[[INDEPENDENT, RIGID]] = False, (transport.maps.weights > 0).sum() > 1
    is_needed[LOCAL] = not is_needed[GRADIENT]
    prices = (costs(transport) + settings.STEP_OVERHEAD) / np.maximum(gains, settings.LEAST_GAIN)
    parts = np.where(is_needed, prices, 0)
    alone, together = normalize(
        np.array([prices[INDEPENDENT], parts.sum()]) ** -settings.MERIT_POWER
    )
    work = together * normalize(np.sqrt(parts))
    work[INDEPENDENT], is_needed[INDEPENDENT] = alone, gains[INDEPENDENT] > 2 * settings.LEAST_GAIN
    is_needed[INDEPENDENT] |= is_needed[RIGID]
    floors = np.where(np.arange(NUM_MOVES) == GRADIENT, settings.GRADIENT_WORK, settings.LEAST_WORK)
    work = np.where(is_needed, np.maximum(work, floors), 0)
    return transport._replace(shares=normalize(work / costs(transport)))
