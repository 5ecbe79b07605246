import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from raptor_jax.base import streams
from raptor_jax.mixture.even import curve_order, even_draws
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.mixture.student import StudentMixture


def student(dimension, freedom, weights=(1.0,)):
    means = 10.0 * np.arange(len(weights))[:, None] * np.ones(dimension)
    mixture = Mixture(np.array(weights), means, np.tile(np.eye(dimension), (len(weights), 1, 1)))
    return StudentMixture.of(mixture, np.float64(freedom), None)


@given(st.integers(1, 6), st.floats(2, 400), st.integers(0, 2**16))
def test_the_draws_follow_the_t(dimension, freedom, seed):
    points = even_draws(student(dimension, freedom), streams.key_words(seed), 4096).points
    radii = (points**2).sum(0) / dimension
    assert stats.kstest(radii, stats.f(dimension, freedom).cdf).pvalue > 1e-5
    assert stats.kstest(points[-1], stats.t(freedom).cdf).pvalue > 1e-5


@given(st.sampled_from([1, 2, 7, 48, 49, 100]), st.integers(1, 300))
def test_the_curve_visits_each_point_once_and_a_component_at_a_time(dimension, count):
    draws = even_draws(student(dimension, 8, (0.2, 0.5, 0.3)), streams.key_words(count), count)
    order = curve_order(draws)
    assert sorted(order) == list(range(count))
    assert (np.diff(draws.labels[order]) >= 0).all()


def test_neighbours_on_the_curve_are_near():
    """Independent normals in the plane lie 1.8 apart on average."""
    draws = even_draws(student(2, 8), streams.key_words(0), 4096)
    assert np.linalg.norm(np.diff(draws.points[:, curve_order(draws)]), axis=0).mean() < 0.2
