"""Choosing starts that are likely to lie in new basins.

In many dimensions nearly every start leads back to a known peak, and a climb spends a hundred
calls to learn that. One gradient nearly tells: in a known basin it points towards the peak. An
unknown mode shows first where the known ones are weakest. So walkers circle the known peaks,
drifting downhill, and each offers the point where its gradient pointed least at any of them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, divide, namespace, normalize, pack
from raptor_jax.fit import settings
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.curvature import Peaks, is_heavy
from raptor_jax.fit.search.starts import units
from raptor_jax.space.periodic import offsets_from, wrap


def with_screened(
    problem: Problem, key: Array, peaks: Peaks, scales: Float[Array, " d"], starts: Array
) -> tuple[Float[Array, "d population"], Array]:
    """The starts, with most of them replaced by screened ones; and the calls made."""
    if not problem.sizes.screening_steps(1):
        return starts, 0
    screened, calls = screened_starts(problem, key, peaks, scales)
    is_screened = ~is_plain(problem)
    return problem.xp.where(is_screened[None], screened[:, is_screened.cumsum() - 1], starts), calls


def with_coherent(problem: Problem, key: Array, tops: Float[Array, "d n"], starts: Array) -> Array:
    """The starts, with a few that mirror the `tops` and a few that shift all coordinates alike.

    In many dimensions one mode can draw all the starts that are spread at random, for they are all
    about as far from it as from any other. A change of sign or of level is the commonest cause of
    more.
    """
    xp, kinds = problem.xp, _kinds(problem)[None]
    reach, level = streams.uniform(key, (2, 1, problem.population), problem.dtype)
    centre = problem.hints.centre[:, None]
    mirrored = centre - 2 * reach * (tops - centre)
    levels = settings.START_RADIUS * xp.tan(settings.LEVEL_ANGLE * (2 * level - 1))
    shifted = centre + units(problem)[:, None] * levels
    moved = wrap(problem.within_reach(xp.where(kinds == 2, mirrored, shifted)), problem.periods)
    return xp.where((kinds == 2) | (kinds == 4), moved, starts)


def _kinds(problem: Problem) -> Array:
    """Coherent starts, kinds 2 and 4, take places from the less promising half of the screened."""
    places = np.arange(problem.population)
    return np.where(2 * places > problem.population, places % (2 * settings.PLAIN_EVERY), 0)


def is_plain(problem: Problem, may_screen: bool = True) -> Array:
    """Which of a round's starts are left as they were drawn."""
    if may_screen and problem.sizes.screening_steps(1):
        return np.arange(problem.population) % settings.PLAIN_EVERY == 0
    return ~np.isin(_kinds(problem), (2, 4))


def screened_starts(
    problem: Problem, key: Array, peaks: Peaks, scales: Float[Array, " d"]
) -> tuple[Float[Array, "d population"], Array]:
    """The starts, most promising first, and the calls made. `scales` are those of the climbs."""
    xp, shape = problem.xp, (problem.dimension, problem.population)
    is_kept = is_heavy(peaks)
    peaks = pack(peaks._replace(is_isolated=is_kept), is_kept, settings.COMPARED_PEAKS)
    shares = normalize(peaks.is_isolated.astype(problem.dtype))
    widths = xp.exp(shares @ xp.log(xp.where(shares[:, None] > 0, (peaks.axes**2).sum(2), 1)) / 2)
    centre = shares @ peaks.points
    spread = shares @ (((peaks.points - centre[None]) / widths[None]) ** 2).sum(1)
    strata = np.arange(shape[1]) + streams.uniform(streams.fold(key, 0), shape[1:], problem.dtype)
    radii = settings.REACH * (shape[1] / strata.astype(problem.dtype)) ** settings.REACH_POWER
    radii *= xp.sqrt(spread + settings.BASIN_RADIUS**2)

    circles = _Circles(centre, widths, radii, xp.broadcast_to(scales[:, None], shape))
    given = key, circles, problem.padded(peaks, len(shares), settings.COMPARED_PEAKS)
    zeros, num_steps = xp.zeros(shape, problem.dtype), problem.sizes.screening_steps(len(shares))
    (_, best, least), calls = problem.steps(num_steps, _walk, given, (zeros, zeros, zeros[0] + 1))
    return best[:, xp.argsort(least)], calls


class _Circles(NamedTuple):
    centre: Float[Array, " d"]
    widths: Float[Array, " d"]
    radii: Float[Array, " population"]
    scales: Float[Array, "d population"]


def _walk(problem: Problem, given: tuple, number: Array, carry: tuple) -> tuple[tuple, int]:
    """Each walker carries its heading, its best point so far, and the alignment there."""
    xp, (key, (centre, widths, radii, scales), peaks) = problem.xp, given
    headings, best, least = carry
    noise = streams.uniform(streams.fold(key, 1 + number), scales.shape, problem.dtype) - 0.5
    headings = _unit(headings + settings.WANDER * _unit(noise))
    points = wrap(centre[:, None] + widths[:, None] * radii[None] * headings, problem.periods)
    values, gradients, calls = problem.slopes(points, scales)
    cosines = alignment(peaks, points, gradients, problem.periods)
    cosines = xp.where(xp.isfinite(values), cosines, 1)
    best = xp.where((cosines <= least)[None], points, best)
    uphill = widths[:, None] * gradients
    uphill = _unit(uphill - headings * (headings * uphill).sum(0, keepdims=True))
    return (headings - settings.DRIFT * uphill, best, xp.minimum(cosines, least)), calls


def alignment(peaks: Peaks, points: Array, gradients: Array, periods: Array) -> Float[Array, " n"]:
    """The largest cosine between a gradient and the way to a peak, in that peak's own axes."""
    xp = namespace(peaks, points)
    offsets = peaks.whitening @ offsets_from(peaks.points, points, periods)
    slopes = peaks.axes.mT @ _unit(gradients)
    lengths = xp.sqrt((offsets**2).sum(1) * (slopes**2).sum(1))
    cosines = xp.nan_to_num(-(offsets * slopes).sum(1) / lengths, nan=1)
    return xp.where(peaks.is_isolated[:, None], cosines, -1).max(0).clip(-1, 1)


def _unit(vectors: Float[Array, "d n"]) -> Float[Array, "d n"]:
    xp = namespace(vectors)
    vectors = xp.nan_to_num(divide(vectors, abs(vectors).max(0, keepdims=True)))
    return divide(vectors, xp.sqrt((vectors**2).sum(0, keepdims=True)))
