"""Where the density is probed for symmetries, and which coordinates respond alike there."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array
from raptor_jax.fit.testing import Tester

STEP = 0.7  # on the unconstrained scale, where that is neither lost in rounding nor absurd


class Top(NamedTuple):
    """The highest peak, and each coordinate's deviation there, given the others."""

    point: Float[Array, " d"]
    deviations: Float[Array, " d"]


class Frame(NamedTuple):
    """Where responses are taken, and with what steps: both the same for like coordinates."""

    classes: list[Int[Array, " K"]]
    origin: Float[Array, " d"]
    scales: Float[Array, " d"]


def responses_to(tester: Tester, dimension: int, scale: float) -> Float[Array, "2 d"]:
    steps = STEP * scale * np.eye(dimension)
    return tester.values(np.stack([steps, -steps]))


def even_coordinates(tester: Tester, responses: Float[Array, "2*steps d"]) -> Array:
    return (abs(responses[::2] - responses[1::2]) <= tester.slack(responses[::2])).all(0)


def about_top(top: Top, classes: list[Array], is_even: Array) -> Frame:
    """A coordinate whose sign may change stays at zero."""
    origin, scales = np.zeros((2, len(top.point)))
    for rows in classes:
        origin[rows] = top.point[rows].mean()
        scales[rows] = max(top.point[rows].std(), np.median(top.deviations[rows]))
    return Frame(classes, origin * ~is_even, scales)


def alike(responses: Float[Array, "2*steps d"], slack: Array) -> list[Int[Array, " K"]]:
    is_same = (abs(responses[:, None] - responses[:, :, None]) <= slack[:, None]).all(0)
    firsts = np.where(is_same.any(0), is_same.argmax(0), np.arange(len(is_same)))
    return [np.flatnonzero(firsts == first) for first in np.unique(firsts)]


def coupled(tester: Tester, frame: Frame, classes: list[Array]) -> list[Array]:
    """Blocks that are independent given the rest have a highest point at which all are equal.

    The largest classes come first, since part of a simplex may be a class one smaller.
    """
    if not classes:
        return []
    # Not at the origin, where equal rates would hide a change point.
    offsets = np.tile(spread(len(frame.origin))[:, None] - 0.5, (4, 1, len(classes)))
    for index, rows in enumerate(classes):
        offsets[:, rows[:2], index] += np.array([[0, 0], [1, 1], [0, 1], [1, 0]])
    values = tester.values(frame.origin[:, None] + STEP * frame.scales[:, None] * offsets)
    gaps = values[:2].sum(0) - values[2:].sum(0)
    classes = list(itertools.compress(classes, ~(abs(gaps) <= tester.slack(values[0]) / 4)))
    sizes = [len(rows) for rows in classes]
    order = sorted(range(len(sizes)), key=lambda i: (sizes[:i].count(sizes[i]), -sizes[i]))
    return [classes[index] for index in order]


def spread(count: int) -> Float[Array, " count"]:
    """Numbers within (0, 1) that are well apart, and have no symmetry of their own."""
    return (np.arange(1, count + 1) * (math.sqrt(5) - 1) / 2 + 0.1) % 1
