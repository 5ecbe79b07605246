"""Grouping components into modes.

One mode may need many components. Two groups are one mode if they overlap heavily, or if they
touch and the density where they touch is not clearly lower than in the lower of the two.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, divide, namespace, repeat, while_loop
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.space.periodic import wrap
from raptor_jax.warmup.problem import Problem

_DIP = 0.5  # in log density: two equal Gaussians become two modes about 3.7 deviations apart
_TOUCH = 0.003  # overlaps, as shares of the smaller party's draws
_BLEND = 0.12


class _Groups(NamedTuple):
    """For each component: its group, the group's draws, and the level that the group reaches."""

    labels: Int[Array, " K"]
    totals: Float[Array, " K"]
    tops: Float[Array, " K"]
    shared: Float[Array, " pair"]
    """For each pair of components, the overlap of their groups."""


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
    # Only touching pairs can merge. A traced call cannot pick them out, but has few components.
    left, right = np.nonzero(is_touching if xp is np else np.ones((size, size)))
    saddles = xp.where(is_touching, saddles, -np.inf)[left, right]

    def candidates(groups: _Groups) -> Array:
        """The saddle of each pair of components whose groups should merge."""
        labels, totals, tops, shared = groups
        is_blended = shared > _BLEND * xp.minimum(totals[left], totals[right])
        is_level = xp.minimum(tops[left], tops[right]) - saddles < _DIP
        is_open = (labels[left] != labels[right]) & (is_blended | is_level)
        # A small component, which may straddle a gap, cannot link two large groups.
        for own, other in ((left, right), (right, left)):
            is_open &= counts[own] > xp.minimum(0.03 * totals[own], 0.15 * totals[other])
        return xp.where(is_open, saddles, -np.inf)

    def merge_highest(carry: tuple[_Groups, Array]) -> tuple[_Groups, Array]:
        (labels, totals, tops, shared), best = carry[0], carry[1].argmax()
        first, second = labels[left][best], labels[right][best]
        labels = xp.where(labels == first, second, labels)
        is_member = labels == second
        total = xp.where(is_member, counts, 0).sum()
        # A few stray draws say little about how high a group reaches.
        top = xp.where(is_member & (counts > 0.02 * total), levels, -np.inf).max()
        links = group_sums(labels, is_member.astype(overlaps.dtype) @ overlaps)
        for own, other in ((left, right), (right, left)):
            shared = xp.where(is_member[own], links[other], shared)
        totals, tops = xp.where(is_member, total, totals), xp.where(is_member, top, tops)
        groups = _Groups(labels, totals, tops, shared)
        return groups, candidates(groups)

    singles = _Groups(xp.arange(size), counts, levels, overlaps[left, right])
    start = singles, candidates(singles)
    return while_loop(lambda carry: (carry[1] > -np.inf).any(), merge_highest, start)[0].labels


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
