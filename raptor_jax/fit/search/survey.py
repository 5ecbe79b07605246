"""The search for modes: rounds of climbs, until a stretch of them finds nothing new."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, while_loop
from raptor_jax.fit import settings
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.curvature import Peaks, conditional_scales, is_heavy
from raptor_jax.fit.search.leads import Leads
from raptor_jax.fit.search.peaks import Known, is_notable, no_peaks, record
from raptor_jax.fit.search.screening import is_plain, with_coherent, with_screened
from raptor_jax.fit.search.starts import climbing_starts, units
from raptor_jax.method.climbing import Ends


class Survey(NamedTuple):
    peaks: Peaks
    """Heaviest first."""
    num_rounds: Array
    num_dry: Array
    """The rounds of wide search since the last new mode."""
    is_exhausted: Array
    """Whether the search reached its limit while it was still finding modes."""
    cost: Array
    num_independent: Array
    """The climbs in the dry rounds whose starts were neither given nor chosen."""

    @classmethod
    def of(cls, problem: Problem, peaks: Peaks | None = None) -> "Survey":
        xp, peaks = problem.xp, no_peaks(problem) if peaks is None else peaks
        zero = xp.zeros((), np.int32)
        return cls(peaks, zero, zero, zero > 0, xp.zeros((), problem.dtype), zero)

    @property
    def num_modes(self) -> Array:
        return (self.peaks.is_isolated & is_heavy(self.peaks)).sum()

    def scales(self, problem: Problem) -> Float[Array, " d"]:
        """For climbs. Modes tend to share their units."""
        own = conditional_scales(self.peaks.whitening[:1])[0]
        return problem.xp.where(self.peaks.is_isolated[0], own, units(problem))


def search(
    problem: Problem, key: Array, known: Known, start: Survey, seeds: Float[Array, "d n"]
) -> Survey:
    """Climb from the user's starts, from the `seeds`, and from all over."""
    xp, count, sizes = problem.xp, problem.population, problem.sizes
    given, slot = xp.concatenate([problem.hints.starts, seeds], 1), np.arange(count)
    num_given = math.ceil(given.shape[1] / count) + start.num_rounds
    cheapness = min(1.0, settings.CHEAP_GRADIENT / problem.gradient_cost)
    # At a low effort the chains make good a rough fit, but nothing makes up for a lost mode.
    effort, least = cheapness * sizes.effort, sizes.thrift * cheapness * settings.LEAST_CLIMBS
    most = max(effort * settings.MOST_CLIMBS, 4 * settings.LEAST_CLIMBS * cheapness)

    leads = Leads(problem, streams.fold(key, 2**20))

    def one_round(survey: Survey) -> Survey:
        points, calls = _starts(problem, streams.fold(key, survey.num_rounds), survey)
        index = (survey.num_rounds - start.num_rounds) * count + slot[::-1]
        if size := given.shape[1]:
            points = xp.where((index < size)[None], given[:, index % size], points)
        # Given points say nothing of what lies elsewhere.
        is_wide = (index >= given.shape[1]).sum() >= count // 4
        survey = survey._replace(cost=survey.cost + calls)
        num_plain = ((index >= given.shape[1]) & is_plain(problem)).sum(dtype=np.int32)
        places = np.flatnonzero(~is_plain(problem) & (index >= given.shape[1]))[::-1]
        found = leads.take(len(places))
        points[:, places[: len(found.T)]] = found
        survey = _climb_from(problem, known, survey, points, num_plain, is_wide)
        problem.watch.on_modes(int(survey.num_modes))
        return survey

    def is_promising(survey: Survey) -> Array:
        num_modes = (survey.peaks.is_isolated & is_notable(problem, survey.peaks)).sum()
        num_modes = xp.minimum(xp.maximum(num_modes, 1), settings.MOST_COUNTED_MODES)
        crowding = settings.climbs_per_mode(problem.dimension) * (2 * num_modes - 1) // 2
        lateness = settings.PATIENCE * (survey.num_rounds - num_given - survey.num_dry) * count
        # A dear density is searched less, unless its modes are many or keep coming.
        thrift = xp.where(survey.num_modes < settings.MOST_COUNTED_MODES, sizes.thrift, 1)
        wanted = xp.maximum(thrift * xp.maximum(crowding, settings.LEAST_CLIMBS), lateness)
        is_short = survey.num_dry * count < xp.maximum(effort * wanted, least)
        has_leads = leads.are_left(survey.peaks)
        return (survey.num_rounds < num_given) | is_short | has_leads

    def has_time(survey: Survey) -> Array:
        is_late = problem.watch.is_late()
        return survey.num_rounds < (num_given if is_late else num_given + math.ceil(most / count))

    end = while_loop(lambda x: is_promising(x) & has_time(x), one_round, start)
    is_full = (end.peaks.log_masses > -np.inf).sum() >= sizes.max_peaks
    is_cut = (end.num_dry < settings.LATE * end.num_rounds) | is_full | problem.watch.is_late()
    return end._replace(is_exhausted=is_promising(end) & is_cut, cost=end.cost + leads.cost)


def _climb_from(
    problem: Problem, known: Known, survey: Survey, starts: Array, num_plain: Array, is_wide: Array
) -> Survey:
    """One round. If most climbs are cut short they go on."""
    scales = survey.scales(problem)
    each = problem.xp.broadcast_to(scales[:, None], starts.shape)
    ends, cost = problem.climbs(starts, each)
    if ends.is_converged.mean() < problem.sizes.thrift / 2:
        ends, calls = problem.climbs(ends.points, each)
        cost += calls
    return with_ends(
        problem, known, survey._replace(cost=survey.cost + cost), ends, num_plain, is_wide
    )


def with_ends(
    problem: Problem,
    known: Known,
    survey: Survey,
    ends: Ends,
    num_plain: Array,
    is_wide: Array = True,
) -> Survey:
    peaks, num_new, calls = record(problem, known, survey.peaks, ends, survey.scales(problem))
    num_dry = problem.xp.where(num_new > 0, 0, survey.num_dry + is_wide)
    num_plain = problem.xp.where(num_new > 0, 0, survey.num_independent + num_plain * is_wide)
    return Survey(
        peaks, survey.num_rounds + 1, num_dry, survey.is_exhausted, survey.cost + calls, num_plain
    )


def _starts(problem: Problem, key: Array, survey: Survey) -> tuple[Array, Array]:
    """From all over, and from where the peaks suggest another mode; and the calls made."""
    plain, peaks = climbing_starts(problem, key, problem.population), survey.peaks
    has_peaks = peaks.log_masses[0] > -np.inf
    if not has_peaks:
        return plain, 0
    points, calls = with_screened(
        problem, streams.fold(key, 0), peaks, survey.scales(problem), plain
    )
    which = streams.uniform(streams.fold(key, 1), (problem.population,), problem.dtype)
    tops = peaks.points[(which * is_heavy(peaks).sum(dtype=which.dtype)).astype(np.int32)].T
    points = with_coherent(problem, streams.fold(key, 2), tops, points)
    return points, calls
