import numpy as np
from problems import draws_from, gaussians, mixture_of, shaped

from raptor_jax.fit.tails import flat_directions

ROUND = mixture_of([1], [[0, 0]])


def flat(problem, points):
    return flat_directions(problem, points, problem.values(points)[0])[0].tolist()


def test_a_gaussian_falls_off_every_way():
    assert flat(gaussians(ROUND), draws_from(ROUND, 128)) == [False, False]


def test_an_endless_ridge_is_flat_in_both_its_coordinates():
    along, across = draws_from(ROUND, 128)
    assert flat(shaped("ridge"), np.stack([1e4 * along + across, 1e4 * along])) == [True, True]
