"""The path p^beta r^(1 - beta), from a reference r that is easy to sample to the target p.

Annealing along it is sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), with a mixture
that follows the particles. It finds mass that lies near no peak, such as arcs, shells and plateaus.
It drains modes that are narrow, which the climbs find instead.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, logsumexp, namespace, repeat
from raptor_jax.fit import settings
from raptor_jax.space.bounds import Space


class Tempering(NamedTuple):
    """The reference is logistic in a box, uniform over a period, and otherwise Gaussian.

    The standard logistic is uniform between the box's bounds.
    """

    beta: Float[Array, ""]
    centre: Float[Array, " d"]
    radii: Float[Array, " d"]

    def reference(self, space: Space, points: Float[Array, "d n"]) -> Float[Array, " n"]:
        """log r on the unconstrained scale, up to a constant."""
        xp = namespace(self, space, points)
        points = (points - self.centre[:, None]) / self.radii[:, None]
        terms = xp.where(space.is_finite[:, None], 0, -(points**2) / 2)
        if space.has_boxes:
            logistic = -abs(points) - 2 * xp.log(1 + xp.exp(-abs(points)))
            terms = xp.where(space.is_box[:, None], logistic, terms)
        return terms.sum(0)

    def apply(self, space: Space, points: Array, values: Float[Array, " n"]) -> Array:
        """The tempered log densities, given log p. The support is p's all along the path."""
        xp = namespace(self, space, points, values)
        mixed = self.beta * values + (1 - self.beta) * self.reference(space, points)
        return xp.where((self.beta < 1) & xp.isfinite(values), mixed, values)


def cool(
    space: Space,
    old: Tempering,
    points: Float[Array, "d n"],
    values: Float[Array, " n"],
    log_weights: Float[Array, " n"],
    stages_left: Array,
    kept: float = settings.KEPT_SIZE,
) -> tuple[Tempering, Float[Array, " n"]]:
    """The next stage, and the points' log weights for it. `values` are log p, untempered."""
    xp, gaps = namespace(points, log_weights), values - old.reference(space, points)
    is_inside = log_weights > -np.inf
    top = xp.where(is_inside, gaps, -np.inf).max()
    gaps = xp.where(is_inside, gaps - top, 0)
    beta = next_beta(old.beta, log_weights, gaps, stages_left, kept)
    return old._replace(beta=beta), log_weights + (beta - old.beta) * (gaps + top)


def next_beta(
    beta: Array,
    log_weights: Array,
    gaps: Array,
    stages_left: Array,
    kept: float = settings.KEPT_SIZE,
) -> Array:
    """The beta at which reweighting by `gaps`, log p - log r, leaves `kept` of the size.

    The size is the conditional effective size of Zhou, Johansen and Aston (2016). Beta also rises
    fast enough to reach one in the stages that are left.
    """
    xp = namespace(log_weights, gaps)
    total = logsumexp(log_weights)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        once, twice = (logsumexp(log_weights + n * xp.exp(middle) * gaps) for n in (1, 2))
        is_gentle = 2 * once - twice - total > math.log(kept)
        return xp.where(is_gentle, middle, ends[0]), xp.where(is_gentle, ends[1], middle)

    lowest = xp.full_like(total, math.log(np.finfo(np.float32).tiny))
    step = xp.exp(repeat(10, halve, (lowest, xp.ones_like(total)))[0])
    paced = beta ** (1 - 1 / stages_left.astype(total.dtype))
    return xp.minimum(xp.maximum(beta + step, paced), 1)
