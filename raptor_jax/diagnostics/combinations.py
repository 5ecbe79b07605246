"""Modes that are combinations of wells: the heaviest get a label each, and the rest share one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.approximation.maps import Maps
from raptor_jax.base.backend import Array, divide
from raptor_jax.base.checks import MAX_COMPONENTS
from raptor_jax.diagnostics import mixing
from raptor_jax.space.bounds import Space


class WellFigures(NamedTuple):
    """Each well's share of the draws. A well with none is only padding."""

    axes: Int[Array, " axis"]
    """The coordinate that moves most plainly from well to well."""
    weights: Float[Array, "axis well"]
    errors: Float[Array, "axis well"]
    means: Float[Array, "axis well"]
    """Of that coordinate."""
    num_combinations: Float[Array, ""]
    pooled_share: Float[Array, ""]
    """Of the draws, with the last label."""


def combine(
    draws: Float[Array, "chain draw d"],
    components: Int[Array, "chain draw"],
    maps: Maps,
    space: Space,
) -> tuple[Int[Array, "chain draw"], Float[Array, " label"], WellFigures]:
    """Each draw's label, the weights that warm-up expects of the labels, and the wells' figures.

    The labels are chosen by those weights, so no row owes its place to the luck of the draws.
    """
    assert maps.wells is not None
    axes, (num_axes, size) = maps.wells.axes, maps.wells.weights.shape
    places = np.empty((num_axes, *components.shape), np.int8)
    for block in mixing.blocks(draws):
        points = np.asarray(draws[:, block], np.float64).reshape(-1, draws.shape[2]).T
        points = space.unconstrain(points)
        points = points if maps.window is None else maps.window.unrolled(points)
        places[..., block] = maps.wells.at(points).reshape(num_axes, len(draws), -1)

    factors = [np.asarray(weights, np.float64) for weights in (maps.weights, *maps.wells.weights)]
    labels, expected = _heaviest(factors, [components, *places])
    count = np.prod([np.count_nonzero(x) for x in factors], dtype=float)
    pooled = np.mean(labels == len(expected) - 1)

    shares = [mixing.label_mixing(place, size, np.dtype(float)) for place in places]
    weights, errors = (np.stack([getattr(x, name) for x in shares]) for name in ("mean", "error"))
    sums = [
        np.bincount(x.ravel(), draws[..., a].ravel(), size)
        for x, a in zip(places, axes, strict=True)
    ]
    means = divide(np.stack(sums) / components.size, weights)
    return labels, expected, WellFigures(axes, weights, errors, means, count, pooled)


def _heaviest(factors: list[Array], choices: list[Array]) -> tuple[Array, Array]:
    """The draws' places among the heaviest products of one weight from each factor, and those.

    The last place is for all the others. One of the heaviest starts with one of the heaviest of the
    earlier factors, so the list is kept short as it grows.
    """
    weights, labels = np.ones(1), np.zeros(choices[0].shape, np.int32)
    for factor, choice in zip(factors, choices, strict=True):
        products = np.append(np.outer(weights, factor), 0 * factor)
        kept = np.argsort(-products, stable=True)[: min(np.count_nonzero(products), MAX_COMPONENTS)]
        places = np.full(len(products), len(kept), np.int32)
        places[kept] = np.arange(len(kept))
        weights, labels = products[kept], places[labels * len(factor) + choice]
    return labels, np.append(weights, max(1 - weights.sum(), 0))
