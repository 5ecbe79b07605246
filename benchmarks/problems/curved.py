"""A seeded family of separated, curved modes with exact answers.

A mode is x = centre + factor (z + bend (z1^2 - 1) e2), for a standard normal z.

| feature | range |
|---|---|
| dimension | 2, 4 and 8 in turn |
| modes | 2 to 5, heaviest first; weights down to 0.02 |
| a mode's size | 0.5 to 2; times 1 to 2.5 along it, 0.3 to 0.6 across the bend, else 0.5 to 1.5 |
| its bend | 0.5 to 2.5 thicknesses, one deviation along it; freely rotated |
| log evidence | -20 to 20 |

A mode's core is the image of the ball of z that holds all but 1e-6 of its mass. A plane separates
any two cores, and the box holds them all, so the count and the weights are beyond doubt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from benchmarks import criteria
from benchmarks.case import Case
from benchmarks.measures import Answers

DIMENSIONS = (2, 4, 8)
MAX_MODES = 5
_LIGHTEST = 0.02
_OUTSIDE_CORE = 1e-6


class Mode(NamedTuple):
    centre: np.ndarray
    factor: np.ndarray
    bend: float

    def reach(self, directions: np.ndarray) -> np.ndarray:
        """How far the core extends from the centre along each of these unit vectors."""
        radius = stats.chi(len(self.centre)).isf(_OUTSIDE_CORE)
        angles = np.linspace(0, np.pi, 201)[:, None]
        first, rest = radius * np.cos(angles), radius * np.sin(angles)
        slopes = directions @ self.factor
        along = slopes[:, 0] * first + slopes[:, 1] * self.bend * (first**2 - 1)
        return np.max(along + np.linalg.norm(slopes[:, 1:], axis=1) * rest, axis=0)


def logdensity_fn(
    x: jax.Array, centres: jax.Array, inverses: jax.Array, bends: jax.Array, heights: jax.Array
) -> jax.Array:
    """The parameters have a leading axis of `MAX_MODES`."""
    centres, inverses, bends, heights = (
        jnp.asarray(value, x.dtype) for value in (centres, inverses, bends, heights)
    )
    z = jnp.einsum("kij,kj->ki", inverses, x[None] - centres, precision="highest")
    across = z[:, 1] - bends * (z[:, 0] ** 2 - 1)
    squares = z[:, 0] ** 2 + across**2 + jnp.sum(z[:, 2:] ** 2, axis=1)
    return jax.nn.logsumexp(heights - squares / 2)


def random_modes(seed: int) -> tuple[list[Mode], np.ndarray]:
    """The modes and their weights."""
    rng, dimension = np.random.default_rng([seed, 0]), DIMENSIONS[seed % len(DIMENSIONS)]
    shares = np.sort(rng.exponential(size=rng.integers(2, MAX_MODES + 1)))[::-1]
    if rng.uniform() < 0.25:
        shares[-1] = 0
    modes: list[Mode] = []
    for _ in shares:
        scales = np.r_[rng.uniform([1, 0.3], [2.5, 0.6]), rng.uniform(0.5, 1.5, dimension - 2)]
        factor = stats.ortho_group.rvs(dimension, 1, rng) * scales * 2 ** rng.uniform(-1, 1)
        mode = Mode(rng.uniform(-10, 10, dimension), factor, rng.uniform(0.5, 2.5))
        modes.append(_moved_clear(rng, mode, modes))
    return modes, _LIGHTEST + (1 - _LIGHTEST * len(shares)) * shares / shares.sum()


def _moved_clear(rng: np.random.Generator, mode: Mode, others: list[Mode]) -> Mode:
    """`mode`, moved in a random direction until it is only just apart from all the others."""
    directions = rng.normal(size=(500, len(mode.centre)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    behind = mode.reach(-directions)
    walls = [directions @ other.centre + other.reach(directions) + behind for other in others]
    while not all(np.any(directions @ mode.centre > wall) for wall in walls):
        mode = mode._replace(centre=mode.centre + directions[0])
    return mode


def curved(seed: int) -> Case:
    """The parameters are passed through `args`, in one shape for each dimension."""
    (modes, weights), rng = random_modes(seed), np.random.default_rng([seed, 1])
    centres, factors, bends = map(np.array, zip(*modes, strict=True))
    count, dimension = centres.shape
    log_evidence, inverses = rng.uniform(-20, 20), np.linalg.inv(factors)
    heights = log_evidence + np.log(weights) - np.linalg.slogdet(factors)[1]
    heights -= dimension / 2 * np.log(2 * np.pi)

    # Margins differ from side to side, so the centre of the box tells nothing.
    lower, upper = (
        sign
        * np.max([sign * mode.centre + mode.reach(sign * np.eye(dimension)) for mode in modes], 0)
        + sign * rng.uniform(1, 10, dimension)
        for sign in (-1, 1)
    )

    def mode_of(draws: np.ndarray) -> np.ndarray:
        z = (draws - centres[:, None]) @ inverses.swapaxes(1, 2)
        z[..., 1] -= bends[:, None] * (z[..., 0] ** 2 - 1)
        return np.argmax(heights[:, None] - np.sum(z**2, axis=-1) / 2, axis=0)

    mean = weights @ centres
    variances = np.sum(factors**2, axis=2) + 2 * (bends[:, None] * factors[:, :, 1]) ** 2
    deviation = np.sqrt(weights @ (variances + (centres - mean) ** 2))
    answers = Answers(mean, deviation, weights, log_evidence, mode_means=centres)

    # The spare rows repeat real modes, too faintly to add anything.
    rows = np.arange(MAX_MODES) % count
    faint = 1000 * (np.arange(MAX_MODES) >= count)
    return Case(
        logdensity_fn,
        lambda: answers,
        bounds=(lower, upper),
        args=(centres[rows], inverses[rows], bends[rows], heights[rows] - faint),
        mode_of=mode_of,
        groupings=[range(count)],
        limits=criteria.TABLE,
    )
