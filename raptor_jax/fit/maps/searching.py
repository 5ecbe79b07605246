"""The search, begun from a map of one mode and run on the density as that map sees it."""

import dataclasses

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, take
from raptor_jax.fit.maps import straightening, views
from raptor_jax.fit.maps.burn_in import Mode
from raptor_jax.fit.maps.wells import Lattice
from raptor_jax.fit.maps.work import Work
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.curvature import Peaks, is_heavy, upright
from raptor_jax.fit.search.peaks import Known
from raptor_jax.fit.search.screening import is_plain, with_coherent
from raptor_jax.fit.search.starts import climbing_starts, units
from raptor_jax.fit.search.survey import Survey, search, with_ends
from raptor_jax.method.climbing import Ends


def wide_climbs(work: Work, first: Mode | None, key: Array, count: int) -> Ends:
    """From all over and from the last given starts, on the density as `first` straightens it."""
    problem = work.problem
    if first is not None and (first.maps.conditional or not problem.affords_mixture):
        problem = views.preconditioned(problem, first.maps, first.log_mass)
    starts = climbing_starts(problem, key, count)
    if first is not None:
        starts = with_coherent(problem, streams.fold(key, 0), first.middle, starts)
        given = problem.hints.starts[:, _first_given(problem) :]
        starts[:, 1::2][:, : len(given.T)] = given
    return work.paid(problem.climbs(starts, np.broadcast_to(units(problem)[:, None], starts.shape)))


def _first_given(problem: Problem) -> int:
    """The starts before this one are left to later rounds."""
    return max(problem.hints.starts.shape[1] - problem.population // 2, 0)


def search_beyond(
    work: Work, key: Array, first: Mode, lattice: Lattice | None, ends: Ends
) -> tuple[Survey, Peaks]:
    """The survey, and its heavy peaks other than that of `first`.

    `ends` are those of a first round of `wide_climbs`.
    """
    known = Known(first.maps._replace(conditional=None), np.float64(first.log_mass))
    if lattice is None:
        problem, axes = (
            views.preconditioned(work.problem, first.maps, first.log_mass),
            first.maps.full_roots,
        )
        points = np.hstack([first.middle, straightening.inner(first.maps, first.best[:, None])])
    else:
        problem, axes = views.folded(work.problem, lattice), np.diag(lattice.scales)[None]
        points = lattice.top[:, None]
    values = work.paid(problem.values(points))
    top = points.T[[values.argmax()]]
    hidden = _hidden_in_tails(work, problem, first, values.max()) if lattice is None else 0.0
    own = upright(top, values.max(keepdims=True), np.ones_like(top))._replace(
        axes=axes,
        whitening=np.linalg.inv(axes),
        log_masses=np.array([first.log_mass - hidden]),
        is_isolated=np.ones(1, bool),
    )
    survey = Survey.of(problem, own)
    if lattice is None:
        is_drawn = is_plain(problem, may_screen=False)
        is_drawn[1::2][: problem.hints.starts.shape[1]] = False
        survey = with_ends(problem, known, survey, ends, is_drawn.sum(dtype=np.int32))
        hints = problem.hints._replace(starts=problem.hints.starts[:, : _first_given(problem)])
        problem = dataclasses.replace(problem, hints=hints)
    survey = search(problem, key, known, survey, top.T[:, :0])
    work.cost += survey.cost
    return survey, take(survey.peaks, is_heavy(survey.peaks) & (survey.peaks.points != top).any(1))


def _hidden_in_tails(work: Work, problem: Problem, first: Mode, height: float) -> float:
    """The log mass that a Gaussian at the top would miss, as it will at any other peak like it.

    A Gaussian's draws lie d / 2 below its top. Student's lie lower, by twice what is missed.
    """
    points = first.sample.points[:, first.rows(problem.population)]
    values = work.paid(problem.values(straightening.inner(first.maps, points)))
    return float(np.clip(np.nan_to_num(height - np.median(values) - len(points) / 2), 0, None)) / 2
