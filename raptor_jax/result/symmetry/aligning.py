"""The order of each draw's blocks in which like components are aligned.

No one coordinate need tell the components apart. So each place has a centre and a spread for all
that a block holds, and draws and places are fitted to each other in turn (Celeux, 1998).
"""

import itertools

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array
from raptor_jax.space.exchanges import Exchange

_SOME = 2048  # draws, to which the places are fitted
_MOST_FEATURES, _ROUNDS = 8, 6
_FREEDOM = 4  # of a Student's t, so that an empty component's wide draws do not decide


def ranks_of(exchange: Exchange, points: Float[Array, "d n"], is_angle: Array) -> Int[Array, "K n"]:
    """The place to which each block of each point goes."""
    if exchange.size == 2:
        return _sides(exchange, points, is_angle)
    columns = exchange.columns(len(points))
    features = points[columns[~is_angle[columns[:, 0]]]]
    if not len(features):
        return np.broadcast_to(np.arange(exchange.size)[:, None], features.shape[1:])
    some = features[..., :: max(points.shape[1] // _SOME, 1)]
    best = np.argsort(-_contrast(np.sort(some, 1)), stable=True)[:_MOST_FEATURES]
    some, features = some[best], features[best]
    order = some[0].argsort(0)
    for _ in range(_ROUNDS):
        centres, spreads = _places(np.take_along_axis(some, order[None], 1))
        order = _improved(order, some, centres, spreads)
    order = _improved(features[0].argsort(0), features, centres, spreads)
    return order[centres[0, :, 0].argsort()].argsort(0)


def _places(features: Float[Array, "m K n"]) -> tuple[Array, Array]:
    centres = np.median(features, -1, keepdims=True)
    spreads = 1.5 * np.median(abs(features - centres), -1, keepdims=True)
    return centres, np.maximum(spreads, np.finfo(np.float32).tiny ** 0.25)


def _contrast(features: Float[Array, "m K n"]) -> Float[Array, " m"]:
    centres, spreads = _places(features)
    return np.log1p(np.diff(centres, axis=1) / (spreads[:, 1:] + spreads[:, :-1])).sum((1, 2))


def _improved(order: Int[Array, "K n"], features: Array, centres: Array, spreads: Array) -> Array:
    """Swap the blocks in two places, wherever that lowers the cost, until none does."""
    order, rows = order.copy(), np.arange(order.shape[1])

    def cost(place: int, own: Float[Array, "m n"]) -> Array:
        return np.log1p(((own - centres[:, place]) / spreads[:, place]) ** 2 / _FREEDOM).sum(0)

    for _ in order:
        held, is_moved = np.take_along_axis(features[..., rows], order[None, :, rows], 1), False
        costs = np.stack([cost(place, held[:, place]) for place in range(len(order))])
        for a, b in itertools.combinations(range(len(order)), 2):
            swapped = np.stack([cost(a, held[:, b]), cost(b, held[:, a])])
            is_better = swapped.sum(0) < costs[a] + costs[b]
            some, is_moved = np.flatnonzero(is_better), is_moved | is_better
            here, there = np.array([[[a], [b]], [[b], [a]]])
            costs[here, some], held[:, here, some] = swapped[:, some], held[:, there, some]
            order[here, rows[some]] = order[there, rows[some]]
        if not len(rows := rows[is_moved]):
            break
    return order


def _sides(exchange: Exchange, points: Array, is_angle: Array) -> Int[Array, "2 n"]:
    """By the sign along the direction in which points differ most from their images."""
    rows, sources, signs, shifts = map(np.array, exchange.swaps[0])
    is_used = (rows >= sources) & (rows < len(points))
    is_used[is_used] = ~is_angle[rows[is_used]] | is_angle[rows[is_used]].all()
    images = signs[is_used, None] * points[sources[is_used]] + shifts[is_used, None]
    gaps = points[rows[is_used]] - images
    # Gaps that are seldom near zero count for most, and heavy tails for little.
    some = gaps[:, :: max(gaps.shape[1] // _SOME, 1)]
    centres, spreads = _places(abs(some))
    gaps, some = (x.clip(-3 * centres, 3 * centres) / spreads for x in (gaps, some))
    direction = np.linalg.svd(some, full_matrices=False)[0][:, 0]
    is_swapped = np.sign(direction[abs(direction).argmax()]) * direction @ gaps < 0
    return np.stack([is_swapped, ~is_swapped]).astype(int)
