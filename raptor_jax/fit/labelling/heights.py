"""How high p is on each component, and on the passes between components that touch.

Climbs and paths measure that. Where calls are dear, the draws in hand estimate it.
"""

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import (
    Array,
    divide,
    join,
    label_maxima,
    namespace,
    normalize,
    pack,
    ranks,
)
from raptor_jax.fit import settings
from raptor_jax.fit.paths import pass_heights, sound
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.curvature import conditional_scales
from raptor_jax.fit.weighted import Weighted
from raptor_jax.method.climbing import Ends
from raptor_jax.method.persistence import DIP, Passes, join_components
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.space.periodic import offsets_from


def climbed_peaks(
    problem: Problem, q: StudentMixture, log_z: Array, sample: Weighted, responsibilities: Array
) -> tuple[Ends, Array]:
    """Each climb starts where its component's share of p is densest, which on a ring is no mean."""
    xp, means = problem.xp, q.mixture.means.T
    heights, cost = problem.values(means)
    shares = xp.concatenate([q.responsibilities(means), responsibilities], 1)
    scores = xp.log(shares) + join(heights - log_z, sample.values)[None]
    starts = xp.concatenate([means, sample.points], 1)[:, scores.argmax(1)]
    ends, calls = problem.climbs(starts, conditional_scales(q.factors.whitening).T)
    return ends._replace(values=xp.where(q.weights > 0, ends.values, -np.inf)), cost + calls


def climbed_passes(
    problem: Problem, q: StudentMixture, peaks: Ends, overlaps: Float[Array, "K K"]
) -> tuple[Passes, Array]:
    xp, (tops, heights, *_) = problem.xp, peaks
    # Most climbs end at the same peak as another, or on a straight slope up to one.
    nearest = nearest_tops(q, tops, ranks(heights)[:, None] < ranks(heights)[None], tops)
    slopes, cost = sound(problem, tops, tops[:, nearest])
    links = Passes(xp.arange(len(heights)), nearest, slopes.depths)

    left, right, is_touching = _touching(overlaps, join_components(heights, links, 0 * overlaps))
    wanted = xp.minimum(heights[left], heights[right]) - DIP
    wanted, scales = xp.where(is_touching, wanted, -np.inf), conditional_scales(q.factors.whitening)
    found, calls = pass_heights(problem, tops[:, left], tops[:, right], scales[left].T, wanted)
    return join(links, Passes(left, xp.where(is_touching, right, left), found)), cost + calls


def nearest_tops(q: StudentMixture, tops: Array, is_open: Array, points: Array) -> Int[Array, " n"]:
    """For each point, the nearest of the tops that are open to it, as its component measures."""
    whitening = q.factors.whitening[q.responsibilities(points).argmax(0)]
    gaps = ((whitening @ offsets_from(points.T, tops, q.periods)) ** 2).sum(1)
    return namespace(gaps).where(is_open, gaps.T, np.inf).argmin(0)


def _touching(overlaps: Float[Array, "K K"], basins: Int[Array, " K"]) -> tuple[Array, ...]:
    """The pairs of components in different basins that share the most, and which really touch."""
    xp, size, masses = namespace(overlaps), len(overlaps), overlaps.sum(1)
    contact = divide(overlaps, xp.minimum(masses[:, None], masses[None]))
    contact = xp.where(xp.triu(basins[:, None] != basins[None]), contact, 0).reshape(-1)
    pairs = xp.argsort(-contact)[: settings.PASSES * size]
    is_touching = contact[pairs] > settings.TOUCH
    pairs, is_touching = pack((pairs, is_touching), is_touching | (pairs == pairs[0]), len(pairs))
    return pairs // size, pairs % size, is_touching


def from_draws(
    responsibilities: Float[Array, "K n"], sample: Weighted, overlaps: Float[Array, "K K"]
) -> tuple[Float[Array, " K"], Passes]:
    """A peak is a component's highest draw, and a pass is judged from the draws on a border.

    Across a Gaussian ridge, log p has a mean that lies its own variance below the top. So neither
    noise nor dimension makes a pass look too low, or a peak too high.
    """
    claims = normalize(responsibilities ** (1 + settings.PASS_SHARPNESS / len(sample.points)))
    shares, values = claims * sample.weights, sample.values - sample.weights @ sample.values
    shared = shares @ claims.T
    means, squares = (divide((shares * values**power) @ claims.T, shared) for power in (1, 2))
    counts = divide(shared**2, shares**2 @ claims.T**2)
    errors = settings.SURE * np.sqrt(divide(len(sample.points) / 2, counts))
    passes = means + np.minimum(squares - means**2, (len(sample.points) - 1) / 2) + errors
    peaks = np.maximum(label_maxima(claims.argmax(0), len(claims), values), np.diag(means))

    masses = overlaps.sum(1)
    is_touching = overlaps > settings.TOUCH * np.minimum(masses[:, None], masses)
    left, right = np.nonzero(np.triu(is_touching, 1))
    # Of equal passes, the first to be crossed is between the components that share the most.
    order = np.argsort(-overlaps[left, right])
    left, right = left[order], right[order]
    lower = np.minimum(peaks[left], peaks[right])
    heights = np.minimum(passes[left, right], lower)
    return peaks, Passes(left, right, heights)
