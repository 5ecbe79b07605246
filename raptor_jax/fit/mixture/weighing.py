"""Importance weights for a round's points, and new particles from them.

Each component's region is weighed by bridge sampling, so the weights are right even if no chain
has crossed between regions. A point then gets the weight of the balance heuristic (Veach and
Guibas, 1995): p over the density of all the round's points, which is bounded however poor q is.

Let q' be q with the allocation for weights, and a point's region the likeliest component under q'.
The m proposals have the density m q'. The chains sample p q' / q within each region, so theirs is
m q' exp(-level) p / q, where the region's level is the constant that the bridge estimates. Hence

    weight = p / (m q' (1 + exp(-level) p / q))
"""

import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import (
    Array,
    count_labels,
    divide,
    join,
    label_order,
    namespace,
    resample,
    take,
)
from raptor_jax.fit.mixture.exploring import Pool
from raptor_jax.fit.mixture.state import Particles, allocation
from raptor_jax.mixture.bridge import Ratios, bridge
from raptor_jax.mixture.student import Assignment


def weigh(pool: Pool, values: Array, weights: Array, assignment: Assignment) -> Array:
    """Log weights whose sum is the integral of exp(`values`).

    `weights` and `assignment` are those of the mixture that made the pool.
    """
    xp, size, half = namespace(pool), len(weights), len(values) // 2
    emphasis = divide(allocation(weights), weights)
    flattened = assignment.responsibilities * emphasis[:, None]
    regions = flattened.argmax(0)
    ratios = xp.where(xp.isfinite(values), values - assignment.log_q, -np.inf)
    chains, proposals = (Ratios(ratios[h], regions[h]) for h in (slice(half), slice(half, None)))
    counts = count_labels(chains.regions, size, xp.ones_like(chains.values))
    levels = bridge(chains, proposals, size)
    excess = xp.where(counts[regions] > 0, ratios - levels[regions], -np.inf)
    crowding = xp.log(pool.num_proposals.astype(ratios.dtype)) + xp.logaddexp(0, excess)
    return xp.where(xp.isfinite(ratios), ratios - crowding - xp.log(flattened.sum(0)), -np.inf)


def deal(
    old: Particles,
    shares: Float[Array, "K n"],
    new: Particles,
    portions: Float[Array, " K+new"],
    count: int,
    offset: Array,
) -> Particles:
    """Resample `count` particles, giving each component its portion of them.

    The first K components draw on the `old` points, by their `shares` of those. Each of the rest
    has one point in `new`.
    """
    xp, size = namespace(shares), len(shares)
    chances = join(divide(portions[:size], shares.sum(1)) @ shares, portions[size:])
    # In order of component, so that even a small portion is honoured.
    order = label_order(join(shares.argmax(0), size + xp.arange(len(new.values))))
    return take(join(old, new), order[resample(chances[order], count, offset)])
