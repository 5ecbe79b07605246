import numpy as np
import pytest
from problems import draws_from, mixture_of, student

from raptor_jax.fit import settings
from raptor_jax.fit.mixture import growth
from raptor_jax.fit.mixture.state import Components

TRUTH = mixture_of([0.95, 0.05], [[0, 0], [8, 0]])
POINTS, WEIGHTS = draws_from(TRUTH, 4000), np.full(4000, 1 / 4000)


def judged(mixture):
    """Responsibilities, and p / q. With so many degrees of freedom, both are Gaussian."""
    _, responsibilities, log_q = student(mixture, 1e4).assign(POINTS)
    return responsibilities, growth.ratios_at(student(TRUTH, 1e4).logdensity(POINTS), log_q)


def children_of(mixture):
    responsibilities, ratios = judged(mixture)
    parents = Components(*mixture, np.ones((len(mixture.weights), 3)))
    return growth.offspring(parents, responsibilities, POINTS, WEIGHTS, ratios, 0.25)


def test_a_perfect_fit_has_nothing_to_save():
    assert children_of(TRUTH)[2].tolist() == [0, 0]


def test_a_child_goes_to_the_uncovered_mass_and_takes_its_weight():
    children, _, savings = children_of(mixture_of([1], [[0, 0]]))
    assert np.hypot(*children.means[0] - [8, 0]) < 4
    assert children.weights[0] == pytest.approx(np.mean(POINTS[0] > 4), abs=0.002)
    assert savings[0] > settings.WORTHWHILE


def test_one_of_two_twins_goes_and_a_light_lone_component_stays():
    responsibilities, ratios = judged(mixture_of([0.8, 0.15, 0.05], [[0, 0], [0.1, 0], [8, 0]]))
    keep, _ = growth.select(responsibilities, WEIGHTS, ratios, np.zeros(3), 3, 0.004)
    assert keep.tolist() == [True, False, True]


def test_with_no_room_a_child_takes_the_slot_of_a_less_useful_component():
    mixture = mixture_of([0.1, 0.9], [[-2, 0], [0.3, 0]], 0.7)
    responsibilities, ratios = judged(mixture)
    keep, is_born = growth.select(
        responsibilities, WEIGHTS, ratios, children_of(mixture)[2], 2, 0.004
    )
    assert (keep.tolist(), is_born.tolist()) == ([False, True], [False, True])
