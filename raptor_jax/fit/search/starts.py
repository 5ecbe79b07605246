"""Points to start from, before anything is known of the density."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, while_loop
from raptor_jax.fit import settings
from raptor_jax.fit.problem import Problem
from raptor_jax.samplers.frozen import CHUNK
from raptor_jax.space.starts import unit_points


class Probe(NamedTuple):
    """A first look at the density: the last points tried, best first."""

    points: Float[Array, "d population"]
    values: Float[Array, " population"]
    """As they came, NaN and all."""
    is_blank: Array
    """Whether all points gave the same low value, as they do outside a support."""
    cost: Array


def open_radii(problem: Problem, radii: Array) -> Float[Array, "d n"]:
    """Deviations about the hints, for coordinates that lack a bound."""
    is_log_scale = problem.space.direction[:, None] != 0
    radii = problem.xp.where(is_log_scale, radii**settings.LOG_SCALE_POWER, radii)
    return problem.hints.spread[:, None] * radii


def units(problem: Problem) -> Float[Array, " d"]:
    """The scale of each coordinate."""
    xp = problem.xp
    scales = xp.where(problem.space.is_box, 1, problem.hints.spread)
    if problem.periods is None:
        return scales
    return xp.where(problem.periods > 0, problem.periods / (2 * math.pi), scales)


def spread_starts(problem: Problem, key: Array, count: int) -> Float[Array, "d count"]:
    """Quasi-random points about the hints, at several radii."""
    xp, space, centre = problem.xp, problem.space, problem.hints.centre[:, None]
    unit = unit_points(key, count, problem.dimension, problem.dtype).T
    # Consecutive Sobol' points are evenly spread, so each radius gets a run of them.
    in_box, around = (
        np.array(radii, problem.dtype)[np.arange(count) * len(radii) // count][None]
        for radii in (settings.BOX_RADII, settings.OPEN_RADII)
    )
    lower, upper = (xp.where(space.is_finite, x, 0)[:, None] for x in (space.lower, space.upper))
    middle = space.constrain(centre)[0]
    boxed = space.unconstrain(middle + in_box * (lower * (1 - unit) + upper * unit - middle))
    normal = streams.to_normal(unit)
    points = xp.where(
        space.is_finite[:, None], boxed, centre + open_radii(problem, around) * normal
    )
    # The starts that would fill a box follow the prior instead, if there is one.
    standard = xp.where(space.is_box[:, None], xp.log(unit / (1 - unit)), normal)
    is_prior = problem.hints.is_prior[:, None] & (in_box == 1)
    points = xp.where(is_prior, centre + problem.hints.spread[:, None] * standard, points)
    return points if space.fold is None else space.fold.arranged(points)


def climbing_starts(problem: Problem, key: Array, count: int) -> Float[Array, "d count"]:
    """In many dimensions every start would lie near some wall of a box, where climbs crawl."""
    points = problem.within_reach(spread_starts(problem, key, count))
    if problem.dimension < settings.INNER_DIMENSION:
        return points
    limits = problem.xp.where(
        problem.space.is_box & ~problem.hints.is_prior, settings.INNER, np.inf
    )
    return points.clip(-limits[:, None], limits[:, None]).astype(points.dtype)


def best_of(problem: Problem, points: Array, values: Array, cost: Array) -> Probe:
    xp, space = problem.xp, problem.space
    log_volume = xp.where(space.is_finite, xp.log(space.upper - space.lower), 0).sum()
    heights = xp.nan_to_num(values - space.constrain(points)[1], nan=-np.inf, neginf=-np.inf)
    top, bottom = heights.max(), xp.where(xp.isfinite(heights), heights, np.inf).min()
    rounding = settings.ROUNDING * float(np.finfo(problem.chain_dtype).eps) * (1 + abs(top))
    # A constant density is taken at its word unless it is too low to be meant as one.
    is_low = top < xp.minimum(-log_volume, 0) - 1
    is_blank = ~(top - bottom > rounding) & is_low & (xp.isfinite(heights).all() | (top == -np.inf))
    best = xp.argsort(-heights, stable=True)[: problem.population]
    return Probe(points[:, best], values[best], is_blank, cost)


def probe(problem: Problem, key: Array) -> Probe:
    """Try the given starts, then batches of others until the density shows some sign of life."""
    xp, count = problem.xp, problem.population

    def look(points: Array, cost: Array) -> Probe:
        # Far out, rounding makes many a sound density +inf. Near the mass, the chains will see it.
        is_infinite = (values := problem.evaluate(points)) == np.inf
        is_stray = ~is_infinite[0] & (is_infinite.mean() < settings.STRAY_INFINITIES)
        values = xp.where(is_infinite & is_stray, np.nan, values)
        return best_of(problem, points, values, cost + problem.calls_for(points))

    def look_further(carry: tuple[Probe, Array]) -> tuple[Probe, Array]:
        found, number = carry
        points = spread_starts(problem, streams.fold(key, number), CHUNK * count)
        return look(points, found.cost), number + 1

    points = spread_starts(problem, streams.fold(key, 0), count)
    first = look(xp.concatenate([problem.hints.starts, points], 1), xp.zeros((), problem.dtype))

    def is_searching(carry: tuple[Probe, Array]) -> Array:
        return carry[0].is_blank & (carry[1] <= problem.sizes.max_probes)

    return while_loop(is_searching, look_further, (first, xp.ones((), np.int32)))[0]
