"""Joining components into modes: clustering by persistence (Chazal and others, 2013).

Two modes have a valley of p between them. Components are joined over the passes between them,
highest first, unless a pass lies well below the peaks on both its sides.
"""

from typing import NamedTuple

from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, count_labels, namespace, repeat

DIP = 0.5  # a shallower valley, in log density, parts nothing: equal Gaussians part at 3.1 sd
BLEND = 0.06  # groups that share more of their mass, by squared claims, are ripples of one mode
LEAST_MODE = 2e-5  # a lighter mode would get two or three of the default 128,000 draws


class Passes(NamedTuple):
    """Links between components, and the log density that a path along each stays above."""

    left: Int[Array, " link"]
    right: Int[Array, " link"]
    heights: Float[Array, " link"]


def without_tips(groups: Int[Array, " K"], overlaps: Float[Array, "K K"]) -> Int[Array, " K"]:
    """A group too light to be drawn from is a far tip, of the mode that it shares most with."""
    xp = namespace(groups, overlaps)
    is_mode = count_labels(groups, len(groups), overlaps.sum(1))[groups] > LEAST_MODE
    hosts = xp.where(is_mode[None], overlaps, -1).argmax(1)
    return xp.where(is_mode, groups, groups[hosts])


def join_components(
    peaks: Float[Array, " K"], passes: Passes, overlaps: Float[Array, "K K"]
) -> Int[Array, " K"]:
    """Name each component by the one with the highest peak in its mode.

    A valley does not part two groups that share much of their mass: it is a ripple within both.
    """
    xp, masses = namespace(peaks, passes), overlaps.sum(1)
    order = xp.argsort(-passes.heights, stable=True)

    def cross(rank: Array, groups: Array) -> Array:
        left, right, height = (part[order[rank]] for part in passes)
        pair = xp.stack([groups[left], groups[right]])
        low, high = xp.where(peaks[pair[0]] < peaks[pair[1]], pair, pair[::-1])
        lower, higher = ((groups == name).astype(masses.dtype) for name in (low, high))
        lesser = xp.minimum(lower @ masses, higher @ masses)
        is_ripple = lower @ overlaps @ higher > BLEND * lesser
        is_joined = is_ripple | (height >= peaks[low] - DIP)
        return xp.where(is_joined & (groups == low), high, groups)

    return repeat(len(order), cross, xp.arange(len(peaks)))
