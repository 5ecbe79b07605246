"""One measure decides which components are added and which are dropped.

A chain that reaches a point where p / q is high waits about that many jumps to leave it. The mean
of p / q under p, one plus the chi-squared divergence, is therefore the cost of a poor fit. Only the
part above `settings.HOLE` counts here. As in VIPS (Arenz, Zhong and Neumann, 2020), a new component
goes where that cost is highest, and an old one goes if it would hardly be missed.
"""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from raptor_jax.base.backend import Array, divide, join, namespace, ranks
from raptor_jax.fit import settings
from raptor_jax.fit.mixture.state import Components


def depth(ratios: Array) -> Array:
    """The cost of a unit of mass at which p / q has these values."""
    return namespace(ratios).clip(ratios - settings.HOLE, 0, settings.DEEPEST)


def select(
    responsibilities: Float[Array, "K n"],
    weights: Float[Array, " n"],
    ratios: Float[Array, " n"],
    savings: Float[Array, " K"],
    room: int,
    least: float,
) -> tuple[Bool[Array, " K"], Bool[Array, " K"]]:
    """Which components stay, and which children are born: the worthiest, up to `room` in all.

    A child must save the cost `least`.
    """
    xp, masses = namespace(responsibilities), responsibilities @ weights
    without = ratios[None] / xp.maximum(1 - responsibilities, 1 / settings.DEEPEST)
    losses = depth(without) @ weights - depth(ratios) @ weights
    worths = join(losses / settings.KEEP_MARGIN, savings)
    is_spare, is_idle = ((worths < least) | (ranks(worths) >= room)).reshape(2, -1)
    # Each of two twins is spare only while the other stays, so the heavier waits a round.
    overlaps = (responsibilities * weights[None]) @ responsibilities.T
    is_reliant = overlaps > settings.TWIN * masses[:, None]
    is_lighter = ranks(masses)[None] > ranks(masses)[:, None]
    is_waiting = (is_reliant & is_lighter & is_spare[None]).any(1)
    keep = (~is_spare | is_waiting | (ranks(masses) == 0)) & (masses > 0)
    return keep, ~is_idle & (ranks(savings) < room - keep.sum())


def offspring(
    components: Components,
    responsibilities: Float[Array, "K n"],
    points: Float[Array, "d n"],
    weights: Float[Array, " n"],
    ratios: Float[Array, " n"],
    shrinkage: float,
) -> tuple[Components, Int[Array, " K"], Float[Array, " K"]]:
    """A child for each component, at the costliest point in its care.

    Also returns the indices of those points, and the cost that each child could save.
    """
    xp, costs = namespace(points), weights * depth(ratios)
    best = (responsibilities * costs[None]).argmax(1)
    uncovered = responsibilities @ (weights * xp.maximum(1 - divide(settings.HOLE, ratios), 0))
    children = Components(
        uncovered, points.T[best], shrinkage * components.covariances, components.steps
    )
    return children, best, responsibilities @ costs


def ratios_at(values: Array, log_q: Array) -> Array:
    """p / q, from their logs."""
    xp = namespace(values)
    log_ratios = xp.where(xp.isfinite(values), values - log_q, -np.inf)
    return xp.exp(xp.minimum(log_ratios, math.log(2 * settings.DEEPEST)))
