"""The random numbers, against JAX's cipher and exact distributions."""

import jax
import jax.extend
import numpy as np
import pytest
from scipy import stats

import raptor_jax as rj
from raptor_jax.base import streams

KEY = streams.key_words(7)


def test_the_cipher_is_jaxs_threefry_on_both_back_ends():
    key, counter = np.array([123, 2**32 - 5], np.uint32), np.arange(8, dtype=np.uint32) * 99991
    expected = jax.extend.random.threefry_2x32(key, counter)
    for cipher in streams.threefry, jax.jit(streams.threefry):
        words = cipher(tuple(key), counter[:4], counter[4:])
        np.testing.assert_array_equal(np.concatenate(words), expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_normals_are_normal_and_finite_at_the_extremes(dtype):
    assert stats.kstest(streams.normal(KEY, (100_000,), dtype), "norm").pvalue > 1e-4
    ends = np.array([0, 2**32 - 1], np.uint32)
    low, high = streams.to_normal(streams.to_uniform((ends, ends), dtype))
    assert -9 < low == -high < -5


@pytest.mark.parametrize("shape", [1.0, 2.5, 300.0])
def test_successful_gamma_attempts_are_gamma(shape):
    uniforms = streams.uniform(KEY, (2, 100_000), np.float32)
    draws, is_drawn = streams.try_gamma(
        np.float32(shape), streams.to_normal(uniforms[0]), uniforms[1]
    )
    assert is_drawn.mean() > 0.945
    assert stats.kstest(draws[is_drawn], stats.gamma(shape).cdf).pvalue > 1e-4


def test_quasi_random_starts_put_one_point_in_every_stratum():
    starts = rj.quasi_random_starts(0, {"a": 0.0, "b": [-8, 0]}, {"a": 16.0, "b": [8, 1]}, 16)
    assert sorted(np.floor(starts["a"])) == list(range(16))
    assert sorted(np.floor(starts["b"][:, 0])) == list(range(-8, 8))
    with pytest.raises(ValueError, match="finite"):
        rj.quasi_random_starts(0, [0.0], [np.inf], 4)
