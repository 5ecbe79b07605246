"""The accuracy measures against direct NumPy and against their exact expectations."""

from functools import partial

import jax
import numpy as np
import pytest

from raptor_jax.diagnostics import accuracy


def direct_distance(draws, points, cdf_values):
    below = np.all(draws[:, :, None] <= points, axis=-1)
    return np.mean((below.mean(axis=(0, 1)) - cdf_values) ** 2)


def uniform_case(*shape):
    rng = np.random.default_rng(0)
    points = rng.random((50, shape[-1]), np.float32)
    return rng.random(shape, np.float32), points, points.prod(axis=1)


def test_cdf_distance_and_its_curve_match_the_definition():
    draws, points, values = uniform_case(3, 47, 2)
    draws[0, 0] = points[0]  # A tie counts as below.
    expected = [direct_distance(draws[:, :n], points, values) for n in (13, 26, 39, 47)]
    curve = accuracy.cdf_distance(draws, points, values, every=13)
    np.testing.assert_allclose(curve, expected[:3], rtol=1e-4)
    np.testing.assert_allclose(accuracy.cdf_distance(draws, points, values), expected[3], rtol=1e-4)


def test_independent_draws_have_the_expected_distance_under_jit_and_vmap():
    draws, points, values = uniform_case(400, 2, 50, 3)
    distance = partial(accuracy.cdf_distance, points=points, cdf_values=values)
    distances = np.asarray(jax.jit(jax.vmap(distance))(draws))
    expected = np.mean(values * (1 - values)) / 100
    assert abs(distances.mean() - expected) < 4 * distances.std() / np.sqrt(len(distances))


def test_cdf_distance_memory_is_far_below_draws_times_points():
    shapes = [jax.ShapeDtypeStruct(s, np.float32) for s in [(10, 10_000, 5), (2000, 5), (2000,)]]
    memory = jax.jit(accuracy.cdf_distance).lower(*shapes).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 100_000 * 2000 / 20


def test_errors_of_the_mean_match_numpy_under_vmap():
    draws = np.random.default_rng(0).normal(size=(2, 3, 20, 4))
    mean, deviation = np.arange(4.0), np.arange(1.0, 5.0)

    def measure(x):
        return (
            accuracy.bias(x, mean),
            accuracy.squared_error(x, mean),
            accuracy.mean_error(x, mean, deviation),
            accuracy.acceptance_rate(x[..., 0] > 0),
        )

    error = draws.mean(axis=(1, 2)) - mean
    root_mean_square = np.sqrt(np.mean((error / deviation) ** 2, axis=1))
    expected = error, error**2, root_mean_square, np.mean(draws[..., 0] > 0, axis=(1, 2))
    for ours, theirs in zip(jax.jit(jax.vmap(measure))(draws), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_weight_error_counts_missed_and_unknown_modes():
    modes = np.array([[[0, 0], [1, 2]], [[0, 0], [0, 0]], [[0, 0], [-1, 7]]])
    errors = jax.jit(jax.vmap(accuracy.weight_error, (0, None)))(modes, np.array([0.5, 0.25, 0.25]))
    np.testing.assert_allclose(errors, [0, 0.5, 0.5])


DRAWS = np.zeros((2, 5, 3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: accuracy.acceptance_rate(np.ones(5, bool)), r"is_accepted\[None\]"),
        (lambda: accuracy.bias(DRAWS[0], np.zeros(3)), r"\(chain, draw, \.\.\.\)"),
        (lambda: accuracy.mean_error(DRAWS, 0, np.ones(2)), r"deviation.*\(3,\).*\(2,\)"),
        (lambda: accuracy.weight_error(DRAWS, np.ones(1)), "labels must be integers"),
        (lambda: accuracy.cdf_distance(DRAWS, np.zeros((4, 2)), np.zeros(4)), r"\(4, 2\)"),
        (lambda: accuracy.cdf_distance(DRAWS, DRAWS[0], np.zeros(5), every=6), "1 to the 5"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_pytree_of_draws_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match=r"but got a dict\. Pass result\.draws, or one leaf"):
        accuracy.bias({"a": DRAWS}, 0.0)
