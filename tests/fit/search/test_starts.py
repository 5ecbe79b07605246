import numpy as np
from problems import KEY, gaussians, mixture_of, shaped

from raptor_jax.fit.search.starts import probe, spread_starts


def test_starts_reach_every_scale_and_side():
    points = spread_starts(shaped("ring"), KEY, 1024)
    counts = np.histogram(np.hypot(*points), [0, 0.1, 1, 10, 100, np.inf])[0]
    assert counts.min() > 16
    assert np.histogram2d(*np.sign(points), 2)[0].min() > 200


def test_a_living_density_is_probed_once_and_its_best_points_come_first():
    found = probe(gaussians(mixture_of([1], [[3, 0]])), KEY)
    assert not found.is_blank
    assert found.cost <= 256
    assert np.all(np.diff(found.values) <= 0)
    exact = -((found.points[0] - 3) ** 2 + found.points[1] ** 2) / 2 - np.log(2 * np.pi)
    np.testing.assert_allclose(found.values, exact, rtol=1e-5)


def test_the_probe_goes_on_until_it_meets_a_small_support():
    found = probe(shaped("speck"), KEY)
    assert (found.values[0], found.is_blank) == (0, False)
    np.testing.assert_allclose(found.points[:, 0], 1.5, atol=0.02)


def test_a_low_plateau_is_blank_after_a_million_calls():
    found = probe(shaped("plateau"), KEY)
    assert found.is_blank
    assert 2**20 <= found.cost < 1.01 * 2**20
