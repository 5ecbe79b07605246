"""Quasi-random points in a box."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.stats import qmc

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, Tree, is_traced, namespace
from raptor_jax.base.checks import check_count
from raptor_jax.space.layout import Layout, as_floats


@functools.lru_cache(maxsize=32)
def sobol_words(count: int, dimension: int) -> np.ndarray:
    points = qmc.Sobol(dimension, rng=0, bits=32).random_base2((count - 1).bit_length())
    return (points[:count] * 2.0**32).astype(np.uint32)


def unit_points(key: Array, count: int, dimension: int, dtype: Any) -> Array:
    """Scrambled Sobol' points of shape (count, dimension), with a digital shift drawn by `key`."""
    counter = namespace(key).arange(dimension, dtype=np.uint32)
    shift, _ = streams.threefry((key[0], key[1]), counter, counter)
    words = shift[None] ^ sobol_words(count, dimension)
    return streams.to_uniform((words, words), dtype)


def unit_runs(key: Array, labels: Array, dimension: int) -> Array:
    """The start of a Sobol' sequence for each run of the sorted `labels`, with its own shift."""
    places = np.arange(len(labels)) - np.searchsorted(labels, labels)
    counter = np.arange((labels[-1] + 1) * dimension, dtype=np.uint32)
    shifts = streams.threefry((key[0], key[1]), counter, counter)[0].reshape(-1, dimension)
    words = shifts[labels] ^ sobol_words(1 << int(places.max()).bit_length(), dimension)[places]
    return (words + 0.5) / 2**32


def quasi_random_starts(key: PRNGKeyArray | int, lower: Tree, upper: Tree, num_starts: int) -> Tree:
    """Positions that cover a box evenly, from SciPy's Sobol' sequence.

    Args:
        key: randomises the sequence; every point is uniform on the box.
        lower: the box's finite lower corner, shaped like a position.
        upper: its upper corner.
        num_starts: the length of the leading axis of the result.

    Example:
        >>> rj.quasi_random_starts(jax.random.key(0), [0, -20], [1, 20], 10).shape
        (10, 2)
    """
    num_starts = check_count("num_starts", num_starts)
    lower, upper = as_floats("lower and upper", (lower, upper))
    layout, other = Layout.of(lower), Layout.of(upper)
    if layout != other:
        raise ValueError(
            f"lower and upper must have one structure, but got the coordinates {layout.names} and "
            f"{other.names}. Give both the shape of a position."
        )
    low, high = layout.flatten(lower), layout.flatten(upper)
    if not is_traced(low, high) and not (np.isfinite(high - low) & (low < high)).all():
        raise ValueError(
            f"lower and upper must be finite, with lower < upper, but got {low} and {high}. "
            "Pass the corners of a finite box."
        )
    unit = unit_points(streams.key_words(key), num_starts, layout.size, layout.dtype)
    return jax.device_put(layout.unflatten(low[None] + unit * (high - low)[None]))
