"""Draws from the Student-t mixture that are more evenly spread than independent ones would be."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, grouped_products, resample
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.space.periodic import wrap
from raptor_jax.space.starts import unit_runs

# Normal scores at which a t's scale is tabulated. They span all 32-bit uniforms, and its log is so
# smooth in them that a line between two is good to a part in a million.
_REACH, _KNOTS = 6.5, 4096
_KEY_BITS, _AXIS_BITS = 48, 8  # of a place along the curve, and of one axis within that


class EvenDraws(NamedTuple):
    points: Float[Array, "d n"]
    labels: Int[Array, " n"]
    """Their components, in order."""
    is_inside: Bool[Array, " n"]
    """Whether within half a period of the mean, beyond which a component is cut off."""
    whitened: Float[Array, "d n"]


def even_draws(q: StudentMixture, key: Array, count: int) -> EvenDraws:
    """Each component's share of `count`, from a randomised Sobol' sequence of its own."""
    weights, means, _ = q.mixture
    labels = resample(weights, count, streams.uniform(streams.fold(key, 0), (1,), np.float64)[0])
    normals = special.ndtri(
        unit_runs(streams.fold(key, 1), labels, means.shape[1] + 1).T, order="C"
    )
    whitened = normals[1:] * _scales(float(q.freedom), normals[0])
    offsets = grouped_products(q.factors.colouring, labels, whitened)
    is_inside = (wrap(offsets, q.periods) == offsets).all(0)
    return EvenDraws(wrap(means.T[:, labels] + offsets, q.periods), labels, is_inside, whitened)


def curve_order(draws: EvenDraws) -> Int[Array, " n"]:
    """By component, and then along Morton's curve, on which neighbours are mostly near in space.

    Systematic resampling in this order keeps the evenness (Gerber, Chopin and Whiteley, 2019).
    """
    whitened = draws.whitened[:_KEY_BITS]
    bits, dimension = min(_KEY_BITS // len(whitened), _AXIS_BITS), len(whitened)
    cells = np.arange(2**bits)
    spread = ((cells[:, None] >> np.arange(bits)) & 1) @ (1 << dimension * np.arange(bits))
    keys = draws.labels.astype(np.int64) << _KEY_BITS
    for axis, row in enumerate(whitened):
        levels = row / np.sqrt(row**2 + 2)  # nearly uniform, from -1 to 1
        keys |= (spread << axis)[((levels + 1) * 2 ** (bits - 1)).astype(int).clip(max=cells[-1])]
    return np.argsort(keys)


def _scales(freedom: float, normals: Float[Array, " n"]) -> Float[Array, " n"]:
    table, places = _log_scales(freedom), (normals + _REACH) * (_KNOTS / (2 * _REACH))
    cells = places.astype(int)
    return np.exp(table[cells] + (places - cells) * np.diff(table)[cells])


@functools.lru_cache(maxsize=8)
def _log_scales(freedom: float) -> Float[Array, " knot"]:
    """The inverse of the gamma's distribution function is too slow to take at every draw."""
    levels = special.ndtr(np.linspace(-_REACH, _REACH, _KNOTS + 1))
    return np.log(freedom / 2 / special.gammaincinv(freedom / 2, levels)) / 2
