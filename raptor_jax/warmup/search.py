"""The search for modes: rounds of heating and climbing, until nothing new turns up."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, while_loop
from raptor_jax.space.starts import unit_points
from raptor_jax.warmup import peaks as peak_list
from raptor_jax.warmup.peaks import Survey
from raptor_jax.warmup.problem import Problem
from raptor_jax.warmup.screening import screened_starts

# Climbs from the whole box miss narrow central modes in many dimensions, and climbs from its
# centre miss outlying ones, so the starts are spread over several radii.
_BOX_RADII = np.array([1, 1, 0.5, 1, 0.25, 1, 0.75, 0.1])  # as shares of a finite interval
_OPEN_RADII = np.array([2, 10, 1, 30, 0.5, 100, 4, 0.1])  # in the hints' spreads, otherwise


class Hints(NamedTuple):
    """Where the user pointed, on the unconstrained scale."""

    centre: Float[Array, " d"]
    spread: Float[Array, " d"]
    starts: Float[Array, "d n"]
    """Each of these is climbed from."""


class Findings(NamedTuple):
    survey: Survey
    walkers: Float[Array, "d population"]
    """The heated population, cooled."""
    walker_values: Float[Array, " population"]
    is_exhausted: Array
    """Whether the search stopped at its limit, while it was still finding modes."""


def spread_starts(problem: Problem, key: Array, hints: Hints) -> tuple[Array, Array]:
    """A population of quasi-random points about the hints, and the radius of each."""
    xp, space, count = problem.xp, problem.space, problem.population
    unit = unit_points(key, count, problem.dimension, problem.dtype).T
    box_radii, open_radii = (_cycled(problem, radii) for radii in (_BOX_RADII, _OPEN_RADII))
    # A lone bound already puts a coordinate on a log scale.
    open_radii = xp.where(space.direction[:, None] != 0, open_radii**0.4, open_radii)
    radii = hints.spread[:, None] * open_radii
    around = hints.centre[:, None] + radii * streams.to_normal(unit)

    lower, upper = (
        xp.where(space.is_finite, end, 0)[:, None] for end in (space.lower, space.upper)
    )
    centre = space.constrain(hints.centre[:, None])[0]
    in_box = centre + box_radii * (lower * (1 - unit) + upper * unit - centre)
    is_finite = space.is_finite[:, None]
    points = xp.where(is_finite, space.unconstrain(in_box), around)
    return points, xp.where(is_finite, box_radii * _units(problem, hints)[:, None], radii)


def search(problem: Problem, key: Array, hints: Hints) -> Findings:
    xp, count = problem.xp, problem.population
    points, radii = spread_starts(problem, streams.fold(key, 0), hints)
    # Finite differences cost more with every dimension, so fewer climbs are made with them.
    thrift = min(1.0, 9 / problem.gradient_cost)
    num_given = math.ceil(hints.starts.shape[1] / count)
    max_rounds = num_given + math.ceil(problem.effort * thrift * 16384 / count)

    is_given = np.arange(count) % 4 == 3
    given = hints.starts[:, np.arange(count) // 4 % hints.starts.shape[1]]
    walkers, values, cost = _heat(problem, key, xp.where(is_given[None], given, points), radii)
    slot = np.arange(count)

    def given_from(first: Array, points: Array) -> Array:
        index, total = first + slot, hints.starts.shape[1]
        given = xp.asarray(hints.starts)[:, xp.minimum(index, total - 1)]
        return xp.where((index < total)[None], given, points)

    def search_round(carry: tuple[Survey, Array, Array]) -> tuple[Survey, Array, Array]:
        survey, number, num_dry = carry
        round_key = streams.fold(key, number + 2)
        points, _ = spread_starts(problem, round_key, hints)
        if problem.effort > 0.1 and (problem.is_traced or np.isfinite(survey.peaks.log_masses[0])):
            odd, cost = screened_starts(problem, round_key, survey, hints.centre, units, count // 2)
            is_screened = (slot % 2 == 1) & (number > 0)
            points = xp.where(is_screened[None], odd[:, slot // 2], points)
            survey = survey._replace(cost=survey.cost + cost)
        points = xp.where(((slot % 4 == 3) & (number == 0))[None], walkers, points)
        new = climb_from(problem, survey, given_from(number * count, points), hints)
        is_fruitful = (new.num_found > survey.num_found) | ~xp.isfinite(new.peaks.log_masses[0])
        return new, number + 1, xp.where(is_fruitful, 0, num_dry + count)

    def is_promising(carry: tuple[Survey, Array, Array]) -> Array:
        """More modes, more dimensions and late finds all point to smaller basins yet."""
        survey, number, num_dry = carry
        crowding = 2 * min(problem.dimension, 12) ** 2 * xp.clip(survey.num_found - 1, 0, 5)
        lateness = 2 * ((number - max(num_given, 2)) * count - num_dry)
        extra = xp.maximum(xp.maximum(24 * survey.num_found, crowding), lateness)
        patience = problem.effort * thrift * (260 + extra)
        return (number < num_given) | (num_dry < patience)

    units = _units(problem, hints)
    survey = peak_list.empty_survey(problem)
    end = while_loop(
        lambda carry: is_promising(carry) & (carry[1] < max_rounds),
        search_round,
        (survey._replace(cost=survey.cost + cost), xp.asarray(0), xp.asarray(0)),
    )
    is_full = xp.isfinite(end[0].peaks.log_masses).sum() >= peak_list.capacity(problem)
    return Findings(end[0], walkers, values, is_promising(end) & ((end[2] == 0) | is_full))


def climb_from(problem: Problem, survey: Survey, points: Array, hints: Hints) -> Survey:
    """Climb from a population of points, and record the new peaks."""
    xp = problem.xp
    scales = peak_list.working_scales(survey.peaks, _units(problem, hints))
    max_calls = round((60 + 4 * problem.dimension) * min(problem.effort, 1) ** 0.5)
    summits, calls = problem.climb(
        points, xp.broadcast_to(scales[:, None], points.shape), min(max(max_calls, 12), 400)
    )
    survey = survey._replace(cost=survey.cost + calls * problem.population * problem.gradient_cost)
    return peak_list.record(problem, survey, summits, scales)


def _units(problem: Problem, hints: Hints) -> Array:
    """The scale of each coordinate, before anything is known of the density."""
    units = problem.xp.where(problem.space.is_box, 1, hints.spread)
    if problem.periods is None:
        return units
    return problem.xp.where(problem.periods > 0, problem.periods / 6, units)


def _cycled(problem: Problem, radii: np.ndarray) -> Float[Array, "1 population"]:
    """Consecutive Sobol' points are evenly spread, so each radius gets a run of them."""
    return np.repeat(radii, problem.population // len(radii))[None].astype(problem.dtype)


def _heat(problem: Problem, key: Array, points: Array, radii: Array) -> tuple[Array, Array, int]:
    """Start hot enough that the spread of the log density over the points counts for little."""
    xp = problem.xp
    values, cost = problem.values(points)
    drops = xp.sort(xp.where(xp.isfinite(values), values.max() - values, np.inf))
    typical = xp.nan_to_num(drops[xp.isfinite(values).sum() // 2], posinf=1.0)
    log_heat = xp.log(xp.clip(typical / problem.dimension, 3, 1e6))
    num_steps = max(round(300 * problem.effort**1.5), 8) if problem.effort < 1 else 300
    points, values = problem.heat(key, points, values, radii, log_heat, num_steps)
    return points, values, cost + num_steps * problem.population
