import jax
import numpy as np
import pytest
from densities import KEY, density_of, random_components
from monte_carlo import LIMIT
from scipy import special, stats

from raptor_jax.method import components
from raptor_jax.method.density import Tally
from raptor_jax.method.laplace import Layer
from raptor_jax.method.resampling import systematic
from raptor_jax.method.weighing import even_points


def normal(x):
    return jax.scipy.stats.norm.logpdf(x).sum()


def root_of(shape):
    _, scales, directions, stretches = map(np.float64, shape[:4])
    return scales[:, None] * (np.eye(len(scales)) + directions * (stretches - 1) @ directions.T)


@pytest.mark.parametrize(("dimension", "rank"), [(3, 3), (9, 2)])
def test_the_density_and_its_slope_are_those_of_students_t(dimension, rank):
    rng, density = np.random.default_rng(0), density_of(normal, dimension, num_components=4)
    q = random_components(rng, [0.5, 0.3, 0.2, 0], dimension, rank)
    y = np.float32(rng.normal(size=(dimension, 7)))

    def exact(y):
        shapes = [jax.tree.map(lambda x, k=k: x[k], q.shapes) for k in range(3)]
        laws = [
            stats.multivariate_t(x.centre, root_of(x) @ root_of(x).T, dimension + 4) for x in shapes
        ]
        return special.logsumexp([law.logpdf(y.T) for law in laws], 0, q.shares[:3, None])

    log_q, _ = components.log_mixture(density, y, q.shapes, jax.numpy.log(q.shares))
    np.testing.assert_allclose(log_q, exact(y), atol=1e-4)
    slopes = components.score(density, q, y, components.log_terms(density, q, y))
    steps = 1e-4 * np.eye(dimension)[:, :, None]
    differences = [(exact(y + step) - exact(y - step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(slopes, differences, atol=1e-3)


@pytest.mark.parametrize("dimension", [1, 10, 1000])
def test_the_radii_are_exact_to_a_few_parts_in_a_million(dimension):
    normals, nu = np.linspace(-5.4, 5.4, 501), dimension + 4
    exact = np.sqrt(nu / stats.chi2.ppf(stats.norm.cdf(normals), nu))
    np.testing.assert_allclose(components.radii(np.float32(normals), dimension), exact, rtol=1e-5)


@pytest.mark.parametrize(("dimension", "rank"), [(4, 4), (20, 4)])
def test_a_new_shape_is_the_old_one_after_the_change(dimension, rank):
    """With few directions that is exact if the change has room among them."""
    rng = np.random.default_rng(0)
    old = jax.tree.map(lambda x: x[0], random_components(rng, [1.0], dimension, rank).shapes)
    shift, gains = np.float32(rng.normal(size=dimension)), np.full(dimension, 1.5, np.float32)
    basis, root = old.basis(np.float32(rng.normal(size=(dimension, rank)))), None
    along = basis.T @ old.directions[:, :1]
    root = np.eye(len(along), dtype=np.float32) + 2 * along @ along.T
    new = old.reshaped(shift, gains, basis, root)
    whole = root_of(old) @ (1.5 * (np.eye(dimension) + 2 * np.outer(*[old.directions[:, 0]] * 2)))
    np.testing.assert_allclose(root_of(new) @ root_of(new).T, whole @ whole.T, atol=1e-3)
    np.testing.assert_allclose(new.centre, old.centre + root_of(old) @ shift, atol=1e-5)


@pytest.mark.parametrize(("dimension", "rank", "spread"), [(2, 2, 0.4), (8, 8, 0.2), (40, 8, 0.05)])
def test_even_points_from_a_poor_q_have_ratios_that_average_to_the_evidence(
    dimension, rank, spread
):
    density = density_of(normal, dimension, num_components=4)
    q = random_components(np.random.default_rng(0), [0.7, 0.2, 0.1, 0], dimension, rank, spread)
    layer, tally = Layer.identity(q.shapes.centre[0]), Tally.of(q.shapes.centre[0])
    sample = jax.jit(lambda q: even_points(density, layer, q, 0 * q.weights, KEY, tally, True))(q)[
        0
    ]
    ratios = np.exp(np.float64(sample.log_ratios))
    for values in ratios, ratios * np.mean(sample.points.x**2, 0):
        assert abs(values.mean() - 1) < LIMIT * values.std() / len(values) ** 0.5 < 0.15


def test_resampling_never_picks_a_point_with_no_weight():
    rng = np.random.default_rng(0)
    weights = np.float32(rng.exponential(size=2**16) * (rng.random(2**16) < 0.5))
    weights[[0, -1]] = 0
    marks = np.linspace(0, 1, 2**18, dtype=np.float32)
    counts = np.bincount(jax.jit(systematic)(weights, marks), minlength=len(weights))
    assert not counts[weights == 0].any()
    assert abs(counts - len(marks) * weights / weights.sum()).max() < 1.1
