"""Which mode is a point in? Nothing else answers that, and it is settled last, from the density.

Two modes have a valley of p between them, and their border lies in it. The components only say
where to look. A climb from each finds its summit, and a path between two summits finds the pass.
They are joined over the passes, highest first, unless a pass lies well below the summits on both
its sides: clustering by persistence (Chazal, Guibas, Oudot and Skraba, 2013). Climbs from doubtful
draws then show where the borders run.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from raptor_jax.base.backend import (
    Array,
    count_labels,
    divide,
    join,
    namespace,
    normalize,
    pack,
    ranks,
    repeat,
    resample,
    softmax,
)
from raptor_jax.fit import settings
from raptor_jax.fit.mixture.state import padded_rows
from raptor_jax.fit.mixture.weighing import Weighted
from raptor_jax.fit.paths import pass_heights, sound
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.climbing import Ends
from raptor_jax.fit.search.curvature import conditional_scales
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.moves.geometry import argmax
from raptor_jax.samplers.jumping import proposal_weights
from raptor_jax.space.periodic import offsets_from


class Partition(NamedTuple):
    """A point is in the mode of the component with the highest responsibility times its vote."""

    groups: Int[Array, " K"]
    """Each component's mode, named by one of its components."""
    votes: Float[Array, " K"]

    @classmethod
    def single(cls, size: int) -> "Partition":
        return cls(np.zeros(size, np.int32), np.ones(size, np.float32))

    def mode_of(self, responsibilities: Float[Array, "K n"]) -> Int[Array, " n"]:
        """From the responsibilities under the mixture move's q, up to a factor for each point."""
        groups = namespace(self, responsibilities).asarray(self.groups)
        return groups[argmax(self.votes[:, None] * responsibilities)]


class Passes(NamedTuple):
    """Links between components, and the log density that a path along each stays above."""

    left: Int[Array, " link"]
    right: Int[Array, " link"]
    heights: Float[Array, " link"]


def find_modes(
    problem: Problem, q: StudentMixture, log_z: Array, sample: Weighted
) -> tuple[Partition, Array]:
    """The partition, with a row for every slot, and the calls made."""
    xp, weights, size = problem.xp, q.mixture.weights, len(q.mixture.weights)
    q = q.weighted(proposal_weights(weights))
    scales = conditional_scales(q.factors.whitening).T

    # Each climb starts where its component's share of p is densest, which on a ring is no mean.
    heights, cost = problem.values(q.mixture.means.T)
    points = xp.concatenate([q.mixture.means.T, sample.points], 1)
    responsibilities = q.assign(points).responsibilities
    scores = xp.log(responsibilities) + join(heights - log_z, sample.values)[None]
    summits, calls = problem.climbs(points[:, scores.argmax(1)], scales)
    summits = summits._replace(values=xp.where(weights > 0, summits.values, -np.inf))
    responsibilities = responsibilities[:, size:]
    overlaps = (responsibilities * sample.weights[None]) @ responsibilities.T
    groups, more_calls = _group(problem, q, summits, scales, overlaps)
    votes, last_calls = place_borders(problem, q, groups, summits.points, sample, responsibilities)
    rows = padded_rows(problem, weights)
    return Partition(groups[rows], votes[rows]), cost + calls + more_calls + last_calls


def place_borders(
    problem: Problem,
    q: StudentMixture,
    groups: Int[Array, " K"],
    tops: Float[Array, "d K"],
    sample: Weighted,
    responsibilities: Float[Array, "K n"],
) -> tuple[Float[Array, " K"], Array]:
    """Votes that give doubtful draws to the modes that they climb to, and the calls made."""
    xp, weights = problem.xp, q.mixture.weights
    scales = conditional_scales(q.factors.whitening).T

    def move_borders(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        votes, cost = carry
        claims = normalize(votes[:, None] * responsibilities)
        owners = claims.argmax(0)
        doubts = xp.where(groups[:, None] == groups[owners][None], 0, claims).sum(0)
        chosen = resample(sample.weights * (doubts + settings.LEAST_DOUBT), 2 * problem.population)
        ends, calls = problem.climbs(sample.points[:, chosen], scales[:, owners[chosen]])
        reached = groups[_nearest(q, tops, (weights > 0)[:, None], ends.points)]
        is_right = (groups[:, None] == reached[None]) | ~ends.is_converged[None]
        # A soft fit first, which silences a component that straddles a valley; then sharper ones.
        sharpness = xp.asarray(sharpnesses, problem.dtype)[number]
        return votes * fit_votes(claims[:, chosen], is_right, sharpness), cost + calls

    has_borders = ((groups != groups[weights.argmax()]) & (weights > 0)).any()
    sharpnesses = settings.SHARPNESSES[-problem.sizes.border_rounds :]
    start = xp.ones_like(weights), xp.zeros((), problem.dtype)
    return repeat(len(sharpnesses) * has_borders, move_borders, start)


def _nearest(q: StudentMixture, tops: Array, is_open: Array, points: Array) -> Int[Array, " n"]:
    """For each point, the nearest of the tops that are open to it, as its component measures."""
    whitening = q.factors.whitening[q.assign(points).responsibilities.argmax(0)]
    gaps = ((whitening @ offsets_from(points.T, tops, q.periods)) ** 2).sum(1)
    return namespace(gaps).where(is_open, gaps.T, np.inf).argmin(0)


def _group(
    problem: Problem, q: StudentMixture, summits: Ends, scales: Array, overlaps: Float[Array, "K K"]
) -> tuple[Int[Array, " K"], Array]:
    """Each component's mode, and the calls made."""
    xp, (tops, heights, *_) = problem.xp, summits
    # Most climbs end at the same summit as another, or on a straight slope up to one.
    nearest = _nearest(q, tops, ranks(heights)[:, None] < ranks(heights)[None], tops)
    slopes, cost = sound(problem, tops, tops[:, nearest])
    links = Passes(xp.arange(len(heights)), nearest, slopes.depths)

    left, right, is_touching = _touching(overlaps, join_components(heights, links, 0 * overlaps))
    wanted = xp.where(
        is_touching, xp.minimum(heights[left], heights[right]) - settings.DIP, -np.inf
    )
    found, calls = pass_heights(problem, tops[:, left], tops[:, right], scales[:, left], wanted)
    passes = join(links, Passes(left, xp.where(is_touching, right, left), found))
    return without_tips(join_components(heights, passes, overlaps), overlaps), cost + calls


def without_tips(groups: Int[Array, " K"], overlaps: Float[Array, "K K"]) -> Int[Array, " K"]:
    """A group too light to be drawn from is a far tip, of the mode that it shares most with."""
    xp = namespace(groups, overlaps)
    is_mode = count_labels(groups, len(groups), overlaps.sum(1))[groups] > settings.LEAST_MODE
    hosts = xp.where(is_mode[None], overlaps, -1).argmax(1)
    return xp.where(is_mode, groups, groups[hosts])


def join_components(
    summits: Float[Array, " K"], passes: Passes, overlaps: Float[Array, "K K"]
) -> Int[Array, " K"]:
    """Name each component by the one with the highest summit in its mode.

    A valley does not part two groups that share much of their mass: it is a ripple within both.
    """
    xp, masses = namespace(summits, passes), overlaps.sum(1)
    order = xp.argsort(-passes.heights, stable=True)

    def cross(rank: Array, groups: Array) -> Array:
        left, right, height = (part[order[rank]] for part in passes)
        pair = xp.stack([groups[left], groups[right]])
        low, high = xp.where(summits[pair[0]] < summits[pair[1]], pair, pair[::-1])
        lower, higher = ((groups == name).astype(masses.dtype) for name in (low, high))
        lesser = xp.minimum(lower @ masses, higher @ masses)
        is_ripple = lower @ overlaps @ higher > settings.BLEND * lesser
        is_joined = is_ripple | (height >= summits[low] - settings.DIP)
        return xp.where(is_joined & (groups == low), high, groups)

    return repeat(len(order), cross, xp.arange(len(summits)))


def _touching(overlaps: Float[Array, "K K"], basins: Int[Array, " K"]) -> tuple[Array, ...]:
    """The pairs of components in different basins that share the most, and which really touch."""
    xp, size, masses = namespace(overlaps), len(overlaps), overlaps.sum(1)
    contact = divide(overlaps, xp.minimum(masses[:, None], masses[None]))
    contact = xp.where(xp.triu(basins[:, None] != basins[None]), contact, 0).reshape(-1)
    pairs = xp.argsort(-contact)[: settings.PASSES * size]
    is_touching = contact[pairs] > settings.TOUCH
    pairs, is_touching = pack((pairs, is_touching), is_touching | (pairs == pairs[0]), len(pairs))
    return pairs // size, pairs % size, is_touching


def fit_votes(
    responsibilities: Float[Array, "K n"], is_right: Bool[Array, "K n"], sharpness: Array
) -> Array:
    """Votes that give each point to one of the components that are right for it.

    This is iterative scaling (Darroch and Ratcliff, 1972), on the responsibilities to the power
    `sharpness`.
    """
    xp = namespace(responsibilities)
    scores = sharpness * xp.log(responsibilities)

    def rescale(_: Array, logs: Array) -> Array:
        terms = scores + logs[:, None]
        errors = softmax(xp.where(is_right, terms, -np.inf)) - softmax(terms)
        lacking, surplus = (xp.maximum(sign * errors, 0).sum(1) for sign in (1, -1))
        return logs + xp.log((lacking + 1) / (surplus + 1)) / 2

    logs = repeat(settings.VOTE_ITERATIONS, rescale, xp.zeros_like(scores[:, 0]))
    return xp.exp(logs / sharpness)
