"""Between the one copy that the chains sample, and draws from the whole posterior."""

import numpy as np
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.diagnostics.mixing import blocks
from raptor_jax.space.bounds import Space
from raptor_jax.space.exchanges import Exchange
from raptor_jax.space.fold import ZERO

Draws = Float[Array, "chain draw d"]


def unfolded(key: Array, exchanges: tuple[Exchange, ...], space: Space, draws: Draws) -> Draws:
    """Each draw is moved to a copy of its own, at random."""
    if space.fold is None:
        return draws
    points = draws.reshape(-1, draws.shape[2]).T
    for index, exchange in enumerate(exchanges):
        shape = exchange.size, points.shape[1]
        points = exchange.sorted(
            points, streams.uniform(streams.fold(key, index), shape, np.float64)
        )
    return points.clip(space.columns.floor, space.columns.ceiling).T.reshape(draws.shape)


def refolded(exchanges: tuple[Exchange, ...], space: Space, draws: Draws) -> Draws:
    """The chains' own positions. Random copies would hide any failure to mix."""
    if space.fold is None:
        return draws
    middles, found = space.folded(None).constrain(0 * space.columns.half)[0], np.empty_like(draws)
    for block in blocks(draws):
        points = draws[:, block].reshape(-1, draws.shape[2]).T
        for exchange, rows in zip(
            exchanges, space.fold.keys([x.size for x in exchanges]), strict=True
        ):
            keys = np.where(np.equal(rows, ZERO)[:, None], middles[rows[-1]], points[rows])
            points = exchange.sorted(points, keys)
        found[:, block] = points.T.reshape(len(draws), -1, len(points))
    return found
