"""Grouping components into modes.

One mode may need many components. Two groups are one mode if they overlap heavily, or if they
touch and the density where they touch is not clearly lower than in the lower of the two.
"""

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, divide, namespace, one_hot, repeat, while_loop
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.space.periodic import wrap
from raptor_jax.warmup.problem import Problem

_DIP = 0.5  # in log density: two equal Gaussians become two modes about 3.7 deviations apart
_TOUCH = 0.003  # overlaps, as shares of the smaller party's draws
_BLEND = 0.12


def group_components(shares: Float[Array, "K n"], values: Float[Array, " n"]) -> Int[Array, " K"]:
    """Label each component with one member of its group, given the draws' log densities."""
    xp, size = namespace(shares), len(shares)
    values = xp.maximum(values - values.max(), -1e6)[None]
    counts = shares.sum(1)
    levels = divide((shares * values).sum(1), counts)
    overlaps = shares @ shares.T
    # Squared shares pick out the draws on the border between two components.
    sharp = shares**2
    saddles = divide((sharp * values) @ sharp.T, sharp @ sharp.T)
    fewer = xp.minimum(counts[:, None], counts[None])
    is_touching = (overlaps > _TOUCH * fewer) & (fewer >= 2)

    def candidates(labels: Array) -> Array:
        """The saddle of each pair of components whose groups should merge."""
        members = one_hot(labels, size, shares.dtype)
        totals = (members @ counts)[labels]
        # A few stray draws say little about how high a group reaches.
        is_heard = (members > 0) & (counts > 0.02 * totals)[None]
        tops = xp.where(is_heard, levels[None], -np.inf).max(1)[labels]
        shared = (members @ overlaps @ members.T)[labels][:, labels]
        is_blended = shared > _BLEND * xp.minimum(totals[:, None], totals[None])
        is_level = xp.minimum(tops[:, None], tops[None]) - saddles < _DIP
        # Nor can a small component, which may straddle a gap, link two large groups.
        is_firm = counts[:, None] > xp.minimum(0.03 * totals[:, None], 0.15 * totals[None])
        is_apart = (labels[:, None] != labels[None]) & is_firm & is_firm.T
        return xp.where(is_apart & is_touching & (is_blended | is_level), saddles, -np.inf)

    def merge_highest(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, heights = carry
        first, second = labels[heights.argmax() // size], labels[heights.argmax() % size]
        labels = xp.where(labels == first, second, labels)
        return labels, candidates(labels)

    labels = xp.arange(size)
    start = labels, candidates(labels)
    return while_loop(lambda carry: carry[1].max() > -np.inf, merge_highest, start)[0]


def join_slopes(
    problem: Problem, q: StudentMixture, groups: Array, shares: Array, values: Array
) -> tuple[Int[Array, " K"], int]:
    """Merge each group that lies on another's slope; also returns the calls made.

    A component far out in a tail may have too few draws to touch its neighbour. It belongs to the
    nearest higher component if the density does not dip on the line between their means.
    """
    xp, means, size = problem.xp, q.mixture.means, len(groups)
    heights, cost = problem.values(means.T)
    counts = shares.sum(1)
    heights = xp.where(q.mixture.weights > 0, heights, -np.inf)
    is_higher = heights[:, None] > heights[None]
    is_top = ~(is_higher & (groups[:, None] == groups[None])).any(0)
    # The mean of a ring or a shell is not on it, and says nothing.
    is_solid = heights >= divide(shares @ values, counts) - 1
    nearest = xp.where(is_higher, q.distances(means.T), np.inf).argmin(0)
    steps = wrap((means[nearest] - means).T, q.periods)
    fractions = xp.linspace(0.1, 0.9, 9, dtype=means.dtype)[None, None]
    line, calls = problem.values(
        (means.T[:, :, None] + steps[:, :, None] * fractions).reshape(-1, 9 * size)
    )
    is_level = line.reshape(size, 9).min(1) > heights - _DIP
    is_on_slope = is_top & is_solid & is_level & is_higher.any(0)

    def merge(index: Array, groups: Array) -> Array:
        is_moved = is_on_slope[index] & (groups == groups[index])
        return xp.where(is_moved, groups[nearest[index]], groups)

    return repeat(size, merge, groups), cost + calls


def group_sums(groups: Int[Array, " K"], amounts: Float[Array, " K"]) -> Float[Array, " K"]:
    """For each component, the total over its group."""
    return namespace(amounts).where(groups[:, None] == groups[None], amounts[None], 0).sum(1)
