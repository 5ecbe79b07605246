"""Finding the mass that a model's own transforms lose where the floats run out."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, namespace, take
from raptor_jax.result.description import is_sampled_for
from raptor_jax.result.result import Result

_SOME, _LEAST_PILE = 128, 4  # draws of each chain that are looked at; fewer than this tie by chance
_LAST_FLOATS = 8  # fewer miss a steep pole's lost mass; more warn of an arcsine's, which loses none
_SLIVER = 1e-4  # of the draws' range: a wider end may hold many draws with no pole


def with_piles(result: Result, variables: dict[str, Array]) -> Result:
    """A model's own transforms end at some last float, near which distinct points then pile up.

    Such a pile holds the far tail of a sampled coordinate. One that does not is a harmless turn
    of the transform, as when a Cholesky factor's diagonal reaches one at no correlation.
    """
    figures, layout, xp = result._details.figures, result._layout, namespace(result.logdensity)
    some = np.s_[:, :: max(result.logdensity.shape[1] // _SOME, 1)]
    sampled = layout.flatten(take(result.draws, some)).reshape(-1, layout.size)
    marks, farthest = sampled.sum(1, keepdims=True), _farthest(sampled)
    shares = figures.share_at_bounds
    for name, leaf in variables.items():
        is_own = np.array([is_sampled_for(own, name) for own in layout.names])
        if leaf.dtype.kind != "f" or not leaf.size or not is_own.any():
            continue
        for is_end in _at_ends(leaf[some].reshape(len(marks), -1)):
            high, low = (xp.where(is_end, sign * marks, -np.inf).max(0) for sign in (1, -1))
            is_pile = (high > -low) & (is_end.sum(0) >= _LEAST_PILE) & ~is_end.all(0)
            is_pile &= is_end[farthest[..., np.flatnonzero(is_own)]].all(0).any((0, 1))
            shares = xp.maximum(shares, is_own * (is_pile * is_end.mean(0)).max()).astype(
                shares.dtype
            )
    details = result._details._replace(figures=figures._replace(share_at_bounds=shares))
    return dataclasses.replace(result, _details=details)


def _farthest(sampled: Float[Array, "n d"]) -> Int[Array, "half side d"]:
    """The rows of each coordinate's lowest and highest draw, in each half of the draws."""
    xp, middle = namespace(sampled), len(sampled) // 2
    halves = (0, sampled[: len(sampled) - middle]), (middle, sampled[middle:])
    return xp.stack([start + xp.stack([x.argmin(0), x.argmax(0)]) for start, x in halves])


def _at_ends(flat: Array) -> Iterator[Array]:
    """Which draws lie among the last few floats at each column's lowest, and at its highest.

    Towards zero and infinity the floats end with no pile, so the last powers of two count there.
    """
    xp, floats = namespace(flat), np.finfo(flat.dtype)
    low, high = flat.min(0)[None], flat.max(0)[None]
    for end in low, high:
        width = xp.maximum(_LAST_FLOATS * floats.eps * abs(end), floats.tiny / floats.eps)
        is_near = (flat == end) | (abs(flat - end) <= xp.minimum(width, _SLIVER * (high - low)))
        yield is_near | (abs(flat) > floats.max * floats.eps)
