import numpy as np
from monte_carlo import LIMIT
from problems import mixture_of, student
from scipy import stats

import raptor_jax as rj
from raptor_jax.fit.mixture.refit import refit
from raptor_jax.fit.weighted import Weighted


def refitted(q, points, weights, rounds=1):
    sample = Weighted(points, None, weights / weights.sum())
    for _ in range(rounds):
        q, _ = refit(q, q.assign(points), sample, np.dtype(np.float32))
    return q.mixture


def test_weighted_points_give_the_student_that_their_weights_describe():
    scale = np.array([[2.0, 0.8], [0.8, 1.0]])
    target = stats.multivariate_t([1, -1], scale, df=6)
    source = stats.multivariate_t([0, 0], 3 * np.eye(2), df=3, seed=0)
    points = source.rvs(40_000)
    weights = target.pdf(points) / source.pdf(points)
    found = refitted(student(mixture_of([1], [[0, 0]])), points.T, weights, rounds=12)
    error = np.sqrt((weights**2).sum()) / weights.sum()
    np.testing.assert_allclose(found.means[0], [1, -1], atol=LIMIT * 2 * error)
    np.testing.assert_allclose(found.covariances[0], scale, atol=LIMIT * 4 * error)


def test_a_right_covariance_is_not_replaced_by_a_noisy_one():
    d = 40
    points = stats.multivariate_t(np.zeros(d), df=44, seed=0).rvs(200).T
    q = student(rj.Mixture(np.ones(1), np.zeros((1, d)), np.eye(d)[None]), 44)
    ours, plain = refitted(q, points, np.ones(200)).covariances[0], np.cov(points)
    assert np.linalg.norm(ours - np.eye(d)) < np.linalg.norm(plain - np.eye(d)) / 3


def test_a_component_with_no_points_keeps_a_usable_shape():
    points = np.random.default_rng(0).normal(size=(2, 500))
    found = refitted(student(mixture_of([0.5, 0.5], [[0, 0], [1e30, 0]])), points, np.ones(500))
    np.testing.assert_allclose(found.weights, [1, 0], atol=1e-9)
    assert np.linalg.eigvalsh(found.covariances).min() > 0
