"""Judging draws against exact answers, in units of Monte Carlo error."""

import numpy as np

LIMIT = 4.5  # standard errors: a right sampler exceeds this about once in 150,000 comparisons


def z_scores(values, expected):
    """For values of shape (chain, draw, ...), from the spread between independent chains."""
    means = np.asarray(values, np.float64).mean(1)
    return (means.mean(0) - expected) / (means.std(0, ddof=1) / np.sqrt(len(means)))


def assert_mean(values, expected, batches=1):
    """With few chains, `batches` cuts each into stretches that count as chains."""
    values = np.asarray(values)
    length = values.shape[1] // batches
    values = values[:, : length * batches].reshape(len(values) * batches, length, *values.shape[2:])
    scores = z_scores(values, expected)
    assert np.all(np.abs(scores) < LIMIT), f"z = {scores}, mean {values.mean((0, 1))}"


def assert_moments(draws, mean, deviation, batches=1):
    standard = (np.asarray(draws, np.float64) - mean) / deviation
    assert_mean(standard, 0, batches)
    assert_mean(standard**2, 1, batches)
