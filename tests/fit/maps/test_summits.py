"""Which ends of climbs become summits."""

import numpy as np
from problems import KEY, gaussians, mixture_of

from raptor_jax.fit.maps.straightened import Straightened
from raptor_jax.fit.maps.summits import SummitClimber
from raptor_jax.fit.maps.work import Work
from raptor_jax.fit.search.climbing import Ends

MEANS = np.array([[-20.0, 0], [20, 0]])


def recorded(work, known, points):
    """As if a climb had stopped at each point, and claimed to have converged."""
    points = np.transpose(points)
    ends = Ends(points, work.values(points), 0 * points, np.ones(points.shape[1], bool))
    return SummitClimber(Straightened(work, None), KEY, None).record(known, ends, np.ones(2))


def test_a_climb_that_stalled_is_taken_on_to_its_summit():
    found, num_new = recorded(Work(gaussians(mixture_of([0.7, 0.3], MEANS))), [], MEANS + 2)
    assert num_new == 2
    np.testing.assert_allclose([summit.top for summit in found], MEANS, atol=0.02)


def test_a_climb_that_stalled_too_low_to_matter_does_not_hide_its_mode():
    work = Work(gaussians(mixture_of([0.7, 0.3], MEANS)))
    known, num_new = recorded(work, [], [MEANS[0], MEANS[1] - [10, 0]])
    assert (len(known), num_new) == (2, 1)
    found, num_new = recorded(work, known, MEANS[1:])
    assert num_new == 1
    np.testing.assert_allclose([summit.top for summit in found], MEANS, atol=0.02)
