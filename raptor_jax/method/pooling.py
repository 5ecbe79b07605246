"""Pooling a round's even points with its chains' draws, and placing the chains anew among them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import (
    Array,
    count_labels,
    divide,
    finite_or_lowest,
    logsumexp,
    softmax,
)
from raptor_jax.method.chains import pick
from raptor_jax.method.components import Components, log_claims, log_mixture, log_terms
from raptor_jax.method.density import Density, Points, Sample, columns
from raptor_jax.method.resampling import systematic
from raptor_jax.mixture.bridge import Ratios, bridge, chance_of_p

_LEAST_OVERLAP = 2.0  # points that the two sets share: with fewer, the bridge is a guess


class Pool(NamedTuple):
    """A round's points, weighted to stand for p: the even ones, and then each draw of all chains.

    Attributes:
        log_weights: they sum to one.
        log_ratios: log p / q, with both normalised.
        log_z: the estimate that normalises p.
    """

    points: Points
    log_weights: Float[Array, " n"]
    log_ratios: Float[Array, " n"]
    log_z: Array


def pooled(density: Density, q: Components, even: Sample, block: Sample) -> Pool:
    """A point weighs p over the density of all the round's points (Vardi, 1985).

    That of a chain with the label k is p r_k, over component k's mass.
    """

    # The first draws still remember where the chains were put. The last suggests new directions,
    # and so cannot also judge them.
    kept = slice(density.sizes.round_draws // 5, density.sizes.round_draws - 1)

    def joined(first: Array, rows: Array) -> Array:
        rest = jnp.moveaxis(rows[kept], 0, -2).reshape(*first.shape[:-1], -1)
        return jnp.concatenate([first, rest], -1)

    both, num_even = jax.tree.map(joined, even, block), density.sizes.points
    ratios = _below_highest(both.log_ratios)
    counts, masses = _log_masses(density, q, both, ratios)
    boosts = finite_or_lowest(jnp.log(counts * q.shares) - masses)
    of_chains = log_mixture(density, both.points.y, q.shapes, boosts)[0] - both.log_q
    weights = finite_or_lowest(-jnp.logaddexp(float(np.log(num_even)) - ratios, of_chains))
    lowered = _below_highest(weights)
    total = jnp.maximum(logsumexp(lowered), 0)
    level = weights.max() + total
    log_z = level + both.log_ratios.max()
    return Pool(both.points, lowered - total, finite_or_lowest(ratios - level), log_z)


def _below_highest(logs: Array) -> Array:
    return finite_or_lowest(logs - logs.max())


def _log_masses(
    density: Density, q: Components, both: Sample, ratios: Array
) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
    """Each component's draws, and its log mass by bridge sampling, for which no chain need cross.

    Where the two sets do not meet, a mass is only known to lie between what each of them says. It
    is taken to be as large as the heaviest that is known, so that it is fitted and not dropped.
    """
    size, num_even = len(q.weights), density.sizes.points
    even, values = Ratios(ratios[:num_even], both.labels[:num_even]), ratios[num_even:]
    held = Ratios(values, jnp.where(values > -np.inf, both.labels[num_even:], size))
    counts = count_labels(held.regions, size, jnp.ones_like(values))
    levels = bridge(held, even, size)
    overlaps = count_labels(even.regions, size, chance_of_p(even.values, levels[even.regions]))
    is_known = (counts > 0) & (overlaps > _LEAST_OVERLAP)

    logs = finite_or_lowest(even.values - both.log_q[:num_even]) - float(np.log(num_even))
    lower = log_claims(density, both.points.y[:, :num_even], q, logs)
    typical = divide(count_labels(held.regions, size, values), counts)
    upper = jnp.where(counts > 0, typical + jnp.log(q.shares), -np.inf)
    masses = jnp.where(is_known, levels + jnp.log(counts / num_even), lower)
    masses = jnp.where(is_known, masses, jnp.minimum(masses.max(), upper))
    # Chains that have not reached the mass understate it.
    return counts, jnp.maximum(masses, lower - is_known)


def scattered(
    density: Density, key: Array, q: Components, pool: Pool, is_frozen: Array
) -> tuple[Points, Array]:
    """New places and labels for the chains. Until q is frozen, each component gets its share."""
    y, count, log_shares = pool.points.y, density.sizes.chains, jnp.log(q.shares)
    logs = finite_or_lowest(pool.log_weights - log_mixture(density, y, q.shapes, log_shares)[0])
    boosts = jnp.where(is_frozen, 0, finite_or_lowest(log_shares - log_claims(density, y, q, logs)))
    chances = softmax(logs + log_mixture(density, y, q.shapes, log_shares + boosts)[0])
    # Chains may stay long in a hole, so no one point's chance weight must send many there.
    chances = jnp.where(is_frozen, jnp.minimum(chances, 1 / (4 * count)), chances)
    offset, uniforms = streams.uniform(key, (2, count), density.dtype)
    # The first few may be the only ones that are kept, so neighbours must not be alike.
    marks = np.random.default_rng(0).permutation(count).astype(density.dtype) + offset[0]
    points = columns(pool.points, systematic(chances, marks / count))
    return points, pick(softmax(log_terms(density, q, points.y) + boosts[:, None]), uniforms)
