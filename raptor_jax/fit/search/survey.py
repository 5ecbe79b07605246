"""The search for modes: rounds of climbs, until a stretch of them finds nothing new."""

import math
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, while_loop
from raptor_jax.fit import settings
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.starts import climbing_starts

T = TypeVar("T")


class Climber(Protocol[T]):
    """How one family of approximations climbs, and keeps its finds. Calls made are returned last.

    A mixture measures dense Gaussians (`peaks`), and maps diagonal ones (`maps.summits`).
    """

    def steer(self, found: T, key: Array, starts: Array, number: Array) -> tuple[Array, Array]:
        """The starts of a round, with some moved to where the finds suggest another mode."""

    def climb(self, found: T, starts: Float[Array, "d n"]) -> tuple[T, Array, Array]:
        """The finds with those of these climbs, and how many of the new ones matter."""

    def tally(self, found: T) -> tuple[Array, Array]:
        """The modes that matter, and whether there is room for no more."""


class Survey(NamedTuple, Generic[T]):
    found: T
    num_rounds: Array
    num_dry: Array
    """The rounds of wide search since the last new mode."""
    is_exhausted: Array
    """Whether the search reached its limit while it was still finding modes."""
    cost: Array

    @classmethod
    def of(cls, problem: Problem, found: T) -> "Survey[T]":
        zero = problem.xp.zeros((), np.int32)
        return cls(found, zero, zero, zero > 0, problem.xp.zeros((), problem.dtype))


def search(
    problem: Problem, key: Array, climber: Climber[T], start: Survey[T], seeds: Float[Array, "d n"]
) -> Survey[T]:
    """Climb from the user's starts, from the `seeds`, and from all over."""
    xp, count, sizes = problem.xp, problem.population, problem.sizes
    given, slot = xp.concatenate([problem.hints.starts, seeds], 1), np.arange(count)
    num_given = math.ceil(given.shape[1] / count) + start.num_rounds
    cheapness = sizes.thrift * min(1.0, settings.CHEAP_GRADIENT / problem.gradient_cost)
    # At a low effort the chains make good a rough fit, but nothing makes up for a lost mode.
    effort, least = cheapness * sizes.effort, cheapness * settings.LEAST_CLIMBS
    most = max(effort * settings.MOST_CLIMBS, 4 * settings.LEAST_CLIMBS * cheapness / sizes.thrift)

    def one_round(survey: Survey[T]) -> Survey[T]:
        found, number, num_dry, _, cost = survey
        round_key = streams.fold(key, number)
        points = climbing_starts(problem, round_key, count)
        points, calls = climber.steer(found, streams.fold(round_key, 0), points, number)
        index = (number - start.num_rounds) * count + slot[::-1]
        points = xp.where((index < given.shape[1])[None], given[:, index % given.shape[1]], points)
        found, num_new, more_calls = climber.climb(found, points)
        # Given points say nothing of what lies elsewhere.
        is_wide = (index >= given.shape[1]).sum() >= count // 4
        num_dry = xp.where(num_new > 0, 0, num_dry + is_wide)
        return Survey(found, number + 1, num_dry, survey.is_exhausted, cost + calls + more_calls)

    def is_promising(survey: Survey[T]) -> Array:
        num_modes = xp.minimum(climber.tally(survey.found)[0], settings.MOST_COUNTED_MODES)
        axes = min(problem.dimension, settings.MOST_COUNTED_AXES)
        crowding = settings.CLIMBS_PER_MODE * axes**2 * (2 * num_modes - 1) // 2
        lateness = settings.PATIENCE * (survey.num_rounds - num_given - survey.num_dry) * count
        wanted = xp.maximum(xp.maximum(crowding, lateness), settings.LEAST_CLIMBS)
        is_short = survey.num_dry * count < xp.maximum(effort * wanted, least)
        return (survey.num_rounds < num_given) | is_short

    limit = num_given + math.ceil(most / count)
    end = while_loop(lambda x: is_promising(x) & (x.num_rounds < limit), one_round, start)
    is_late = (end.num_dry < settings.LATE * end.num_rounds) | climber.tally(end.found)[1]
    return end._replace(is_exhausted=is_promising(end) & is_late)
