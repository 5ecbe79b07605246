"""The search, with its screening and its list of peaks."""

import dataclasses

import numpy as np
import pytest
from problems import KEY, RING_RADIUS, RING_WIDTH, gaussians, mixture_of, shaped, student, surveyed

from raptor_jax.fit import settings
from raptor_jax.fit.outcome import take_notes
from raptor_jax.fit.search.curvature import upright
from raptor_jax.fit.search.peaks import Known, is_lacking, left_out, no_peaks, record, unlisted
from raptor_jax.fit.search.screening import alignment, screened_starts
from raptor_jax.fit.search.starts import probe
from raptor_jax.method.climbing import Ends

TRUTH = mixture_of([0.6, 0.3, 0.1], [[0, 0], [12, 0], [-5, 9]], [1, 0.5, 0.3])
FIRST = Known(student(mixture_of([1], [[0, 0]]), 1e4), np.log(0.6))


@pytest.fixture
def survey():
    return surveyed(gaussians(TRUTH), FIRST, np.zeros((2, 1)))


def test_each_peak_is_listed_once_and_heaviest_first(survey):
    np.testing.assert_allclose(survey.peaks.points, TRUTH.means, atol=0.01)
    np.testing.assert_allclose(np.exp(survey.peaks.log_masses), TRUTH.weights, rtol=0.02)
    assert not survey.is_exhausted
    assert survey.num_rounds > survey.num_dry >= settings.LEAST_CLIMBS / 128


def test_only_the_peaks_that_the_mixture_misses_are_lacking(survey):
    peaks, problem = survey.peaks, gaussians(TRUTH)
    assert is_lacking(peaks, FIRST.log_z).tolist() == [False, True, True]
    assert left_out(problem, peaks, FIRST) == pytest.approx(0.4, abs=0.01)
    assert left_out(problem, peaks, Known(student(TRUTH), np.float64(0))) == 0


def test_a_full_list_of_peaks_counts_as_mass_left_out(monkeypatch, survey):
    assert unlisted(gaussians(TRUTH), survey.peaks) == 0
    monkeypatch.setattr(settings.Sizes, "max_peaks", 2)
    problem = gaussians(TRUTH)
    full = surveyed(problem, FIRST, np.zeros((2, 1)))
    notes, _ = take_notes(problem, probe(problem, KEY), full, 0.0, np.zeros((2, 1)), np.zeros(1))
    assert notes.left_out == pytest.approx(0.3 / 0.9, abs=0.01)


def test_a_ring_that_the_mixture_covers_does_not_keep_the_search_going():
    log_z = np.log((2 * np.pi) ** 1.5 * RING_RADIUS * RING_WIDTH)
    known = Known(student(mixture_of([1], [[0, 0]], 3.0)), log_z)
    survey = surveyed(shaped("ring"), known, np.ones((2, 1)))
    assert not survey.is_exhausted
    assert survey.num_dry == survey.num_rounds
    assert 0 < (~survey.peaks.is_isolated).sum() <= max(settings.RIDGE_PEAKS)


def test_many_starts_in_one_mode_do_not_stand_in_for_the_search():
    problem = gaussians(TRUTH)
    hints = problem.hints._replace(starts=np.random.default_rng(0).normal(size=(2, 448)))
    survey = surveyed(dataclasses.replace(problem, hints=hints), FIRST, np.zeros((2, 1)))
    assert len(survey.peaks.values) == 3


def recorded(problem, peaks, points):
    """As if a climb had stopped at each point, and claimed to have converged."""
    points = np.transpose(points).astype(float)
    ends = Ends(points, problem.values(points)[0], 0 * points, np.ones(points.shape[1], bool))
    return record(problem, FIRST, peaks or no_peaks(problem), ends, np.ones(2))


def test_a_climb_that_stalled_is_taken_on_to_its_peak():
    peaks, num_new, _ = recorded(gaussians(TRUTH), None, TRUTH.means + 0.8)
    assert num_new == 2
    np.testing.assert_allclose(peaks.points, TRUTH.means, atol=0.02)


def test_only_an_end_beyond_a_valley_is_measured():
    problem = gaussians(TRUTH)
    first = recorded(problem, None, TRUTH.means[:1])[0]
    peaks, num_new, calls = recorded(problem, first, [[3, -2]])
    assert (len(peaks.values), num_new, calls) == (1, 0, 2 * problem.population)
    assert recorded(problem, first, [[11, 0]])[1] == 1


def peak_at_the_origin(scales):
    peaks = upright(np.zeros((1, 2)), np.zeros(1), np.array([scales], float))
    return peaks._replace(is_isolated=np.array([True]))


def test_a_gradient_aligns_with_the_gaussian_that_it_comes_from():
    points, scales = np.random.default_rng(0).normal(size=(2, 50)), np.array([[1.0], [30.0]])
    peaks = peak_at_the_origin(scales[:, 0])
    np.testing.assert_allclose(alignment(peaks, points, -points / scales**2, None), 1)
    np.testing.assert_allclose(alignment(peaks, points, points / scales**2, None), -1)


def test_the_first_screened_starts_lie_in_an_unknown_basin(monkeypatch):
    problem = gaussians(mixture_of([0.5, 0.5], [[0, 0], [9, 0]], [1, 0.3]))
    monkeypatch.setattr(settings.Sizes, "screening_steps", lambda *_: 4)  # d = 2 needs none
    starts, _ = screened_starts(problem, KEY, peak_at_the_origin([1, 1]), np.ones(2))
    is_new = np.hypot(starts[0] - 9, starts[1]) / 0.3 < np.hypot(*starts) + 1
    assert is_new[:3].all()
    assert not is_new[64:].any()
