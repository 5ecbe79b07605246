"""Modes from the density, and the paths between their peaks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import RING_RADIUS, draws_from, fit_of, gaussians, mixture_of, shaped

from raptor_jax.approximation.maps import Maps
from raptor_jax.fit.labelling.modes import find_modes
from raptor_jax.fit.maps.stacking import stacked
from raptor_jax.fit.paths import pass_heights, sound
from raptor_jax.fit.weighted import Weighted
from raptor_jax.method.persistence import DIP, Passes, join_components
from raptor_jax.method.votes import fit_votes
from raptor_jax.samplers.jumping import proposal_weights

COUNT = 16_384


def labeller(truth, mixture):
    """From points to their modes, when `mixture` is the fit to `truth`."""
    problem, points = gaussians(truth), draws_from(truth, COUNT)
    fit = fit_of(problem, mixture, points)
    sample = Weighted(points, fit.particles.values, np.full(COUNT, 1 / COUNT))
    q = fit.student(problem).weighted(proposal_weights(mixture.weights))
    partition, _ = find_modes(q, sample, problem, fit.log_z)
    return lambda points: partition.mode_of(q.assign(points).responsibilities)


@pytest.mark.parametrize(("gap", "count"), [(1.0, 1), (2.6, 1), (4.0, 2), (30.0, 2)])
def test_two_gaussians_are_two_modes_once_a_valley_parts_them(gap, count):
    truth = mixture_of([0.5, 0.5], [[0, 0], [gap, 0]])
    assert len(set(labeller(truth, truth)(draws_from(truth, 1000, 1)))) == count


@pytest.mark.parametrize(
    "mixture",
    [
        mixture_of([0.2, 0.8], [[0, 0], [7, 0]], [0.7, 2]),
        mixture_of([0.4, 0.2, 0.4], [[0, 0], [3, 0], [7, 0]], [1, 3, 1]),
        mixture_of([0.2, 0.3, 0.3, 0.2], [[-1, 0], [1, 0], [6, 0], [8, 0]]),
    ],
    ids=["lopsided", "straddling", "split"],
)
def test_the_border_lies_in_the_valley_whatever_the_components(mixture):
    truth = mixture_of([0.5, 0.5], [[0, 0], [7, 0]])
    mode_of, points = labeller(truth, mixture), draws_from(truth, 200_000, 1)
    left, right = mode_of(truth.means.T)
    assert left != right
    # Under a standard error of the weights in a default run.
    assert np.mean(mode_of(points) != np.where(points[0] < 3.5, left, right)) < 0.5 / 128_000**0.5


@pytest.mark.parametrize(("gap", "count"), [(1.0, 1), (2.0, 1), (5.0, 2), (30.0, 2)])
def test_maps_are_labelled_by_the_same_valleys_from_their_draws_alone(gap, count):
    truth = mixture_of([0.5, 0.5], [[0, 0], [gap, 0]])
    maps = stacked([Maps.diagonal(mean, np.ones(2)) for mean in truth.means], truth.weights, 2)
    points = draws_from(truth, 2048)
    sample = Weighted(points, np.asarray(truth.logdensity(points.T)), np.full(2048, 1 / 2048))
    partition, calls = find_modes(maps, sample)
    assert (len(set(partition.groups)), calls) == (count, 0)


def test_a_component_with_next_to_no_mass_is_no_mode():
    truth = mixture_of([1, 1e-9], [[0, 0], [12, 0]])
    assert len(set(labeller(truth, truth)(truth.means.T))) == 1


@given(st.lists(st.floats(0, 5), min_size=3, max_size=15))
def test_modes_along_a_line_are_the_peaks_that_stand_out(profile):
    """Peaks alternate with passes, and a peak stands out if every way up from it goes down."""
    peaks = np.array(profile[::2]) + 1e-6 * np.arange(len(profile[::2]))
    size = len(peaks)
    heights = np.minimum(profile[1::2][: size - 1], np.minimum(peaks[1:], peaks[:-1]))
    passes = Passes(np.arange(size - 1), np.arange(1, size), heights)

    def stands_out(i):
        lows = (heights[min(i, j) : max(i, j)].min() for j in np.flatnonzero(peaks > peaks[i]))
        return all(low < peaks[i] - DIP for low in lows)

    groups = join_components(peaks, passes, np.eye(size))
    assert sorted(set(groups)) == list(filter(stands_out, range(size)))


def test_groups_that_share_their_mass_are_ripples_of_one_mode():
    passes = Passes(np.array([0]), np.array([1]), np.array([-9.0]))
    assert join_components(np.array([0.0, 1]), passes, np.ones((2, 2))).tolist() == [1, 1]


def test_votes_move_a_border_to_where_the_answers_change():
    x = np.linspace(-3, 3, 601)
    responsibilities = np.stack([1 / (1 + np.exp(x)), 1 / (1 + np.exp(-x))])
    votes = fit_votes(responsibilities, np.stack([x < 1, x >= 1]), 12)
    assert votes[0] - votes[1] == pytest.approx(1, abs=0.02)


def test_a_line_finds_the_floor_of_a_valley_and_no_bend_avoids_it():
    problem = gaussians(mixture_of([0.5, 0.5], [[0, 0], [8, 0]]))
    ends, floor = (np.zeros((2, 1)), np.array([[8.0], [0]])), -8 - np.log(2 * np.pi)
    assert sound(problem, *ends)[0].depths[0] == pytest.approx(floor, abs=0.01)
    heights, _ = pass_heights(problem, *ends, np.ones((2, 1)), np.zeros(1))
    assert heights[0] == pytest.approx(floor, abs=0.05)


def test_a_path_bends_to_follow_a_ring():
    problem, ends = shaped("ring"), RING_RADIUS * np.eye(2)[:, :, None]
    assert sound(problem, *ends)[0].depths[0] < -15
    assert pass_heights(problem, *ends, np.full((2, 1), 0.2), np.array([-0.5]))[0][0] > -0.5


def test_bending_one_part_of_a_path_does_not_hide_a_valley_in_another():
    ends = (5 * np.array([[np.cos(angle)], [np.sin(angle)]]) for angle in np.radians([0, 120]))
    heights, _ = pass_heights(shaped("arc"), *ends, np.full((2, 1), 0.2), np.array([-0.5]))
    assert heights[0] < -0.9
