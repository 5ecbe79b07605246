import numpy as np
import pytest
from monte_carlo import LIMIT
from problems import KEY, draws_from, fit_of, gaussians, mixture_of

from raptor_jax.fit.mixture.rounds import gather
from raptor_jax.fit.mixture.state import Particles
from raptor_jax.fit.mixture.weighing import deal

MEANS = [[-20, 0], [20, 0]]


@pytest.mark.parametrize("believed", [[0.5, 0.5], [0.01, 0.99]])
def test_separate_modes_are_weighed_rightly_whatever_the_mixture_believed(believed):
    problem, mixture = gaussians(mixture_of([2.7, 0.3], MEANS)), mixture_of(believed, MEANS, 1.5)
    fit = fit_of(problem, mixture, draws_from(mixture_of([0.5, 0.5], MEANS), 256))
    fit, found = gather(problem, fit, KEY, False)
    sample, log_z = found.sample(problem, fit)
    # Each mode has over 500 independent draws from q, with weights that vary by less than one.
    error = 500**-0.5
    assert abs(log_z - np.log(3)) < LIMIT * error
    assert abs(sample.weights @ (sample.points[0] > 0) - 0.1) < LIMIT * 0.09 * 2**0.5 * error
    assert abs(sample.weights @ sample.points[1] ** 2 - 1) < LIMIT * 2**0.5 * error


def test_each_component_is_dealt_its_portion_of_the_particles():
    old = Particles(np.arange(100.0)[:, None], -np.arange(100.0))
    shares = np.stack([np.arange(100) < 90, 1e-9 * (np.arange(100) >= 90)])
    new = Particles(np.array([[100.0], [101.0]]), np.array([-100.0, -101.0]))
    dealt = deal(old, shares, new, np.array([0.5, 0.25, 0, 0.25]), 64, 0.5)
    assert np.histogram(dealt.positions, [0, 90, 100, 101, 102])[0].tolist() == [32, 16, 0, 16]
    np.testing.assert_array_equal(dealt.values, -dealt.positions[:, 0])
