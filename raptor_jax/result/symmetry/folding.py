"""A result's draws in one copy, and the table of all copies' modes for a run that fitted one."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, Tree, flatten
from raptor_jax.diagnostics import mixing
from raptor_jax.result.symmetry.aligning import ranks_of
from raptor_jax.result.symmetry.describing import as_rows
from raptor_jax.space.exchanges import Exchange, num_copies
from raptor_jax.space.periodic import wrap

if TYPE_CHECKING:
    from raptor_jax.result.result import Result

MOST_ROWS = 1024  # as for wells
_SAME = 1.0  # deviations: two modes whose aligned means are this close everywhere are one


class Listing(NamedTuple):
    """A table of modes other than the run's own, by which it is still judged.

    Attributes:
        labels: each draw's mode in the run's own table.
        parameters: of the draws as they are shown.
    """

    labels: Int[Array, "chain draw"]
    weights: Float[Array, " mode"]
    errors: Float[Array, " mode"]
    crossings: Int[Array, " mode"]
    parameters: mixing.Mixing


def folded(result: Result) -> Result:
    return _aligned(result)[0]


def with_copies(result: Result) -> Result:
    """Each mode of one copy, with its weight shared among them all. A last row pools the rest."""
    one, ranks = _aligned(result)
    own, exchanges = one._details.listing, _on_draws(result)
    assert own is not None
    copies, kinds = num_copies(exchanges), np.asarray(one.mode)
    each, total = min(copies, MOST_ROWS), copies * len(own.weights)
    kind, number = np.divmod(np.arange(min(total, MOST_ROWS)), each)
    numbers = _numbers(ranks).reshape(kinds.shape)
    rows = np.where(
        numbers < each, np.minimum(kinds.astype(int) * each + numbers, len(kind)), len(kind)
    )
    rows, means = rows.astype(np.int16), one._details.mode_means[kind].T
    padding = len(as_rows(jax.tree.map(lambda x: x[:1, :1], _followers(result)))) - len(means)
    means = np.vstack([means, np.zeros((padding, len(kind)), means.dtype)])
    for exchange, own_ranks in zip(exchanges, _ranks(number, exchanges), strict=True):
        means = exchange._replace(labels=()).sorted(means, own_ranks.argsort(0))
    means = means[: len(means) - padding]
    weights, errors = own.weights[kind] / float(copies), own.errors[kind] / float(copies)
    flat = _flat(result)
    # The mean of a label does not change places with its block, so it comes from the draws.
    found = mixing.label_means(flat, rows, flat[0, [0] * (len(kind) + 1)], result._details.periods)
    for row, _ in (x for exchange in exchanges for x in exchange.labels if x[0] < len(means)):
        means[row] = found[:-1, row]
    if total > len(kind):
        weights, errors = np.append(weights, 1 - weights.sum()), np.append(errors, errors.sum())
        means = np.hstack([means, found[-1:].T])
    crossings = mixing.count_crossings(rows, len(weights))
    listing = Listing(
        own.labels, weights, errors, crossings, mixing.mixing(flat, result._details.periods)
    )
    details = result._details._replace(listing=listing, mode_means=means.T)
    return dataclasses.replace(result, mode=rows, _details=details)


def _on_draws(result: Result) -> tuple[Exchange, ...]:
    symmetries = result._symmetries
    return symmetries.sampled if result._details.transformed is None else symmetries.shown


def _followers(result: Result) -> Tree:
    """What `_on_draws` acts on."""
    return result._sampled if result._details.transformed is None else (result._sampled, result.aux)


def _flat(result: Result) -> Float[Array, "chain draw size"]:
    return as_rows(result._sampled).T.reshape(*result.logdensity.shape, -1)


def _aligned(result: Result) -> tuple[Result, list[Int[Array, "K n"]]]:
    symmetries, details, size = (
        result._symmetries,
        jax.device_get(result._details),
        result._shown.size,
    )
    points, is_angle = as_rows(_followers(result)), np.zeros(size, bool)
    is_angle = is_angle if details.periods is None else details.periods > 0
    ranks = [ranks_of(exchange, points[:size], is_angle) for exchange in _on_draws(result)]

    def moved(tree: Tree, points: Array, exchanges: tuple[Exchange, ...]) -> Tree:
        for exchange, own in zip(exchanges, ranks, strict=True):
            points = exchange.sorted(points, own)
        leaves, structure = flatten(tree)
        parts = np.split(points, np.cumsum([math.prod(leaf.shape[2:]) for leaf in leaves])[:-1])
        pairs = zip(parts, leaves, strict=True)
        return structure.unflatten([x.T.reshape(y.shape).astype(y.dtype) for x, y in pairs])

    draws, aux = moved(_followers(result), points, _on_draws(result)), result.aux
    if details.transformed is not None:
        draws, aux = draws
    elif symmetries.shown:
        aux = moved(aux, as_rows(aux), symmetries.shown)
    leaves, structure = flatten(aux)
    lost = [i for i in symmetries.dropped if (leaves[i] != leaves[i][:1, :1]).any()]
    aux = structure.unflatten([None if i in lost else x for i, x in enumerate(leaves)])
    one = dataclasses.replace(
        result,
        draws=result._rest.restored(draws),
        aux=aux,
        _symmetries=symmetries._replace(is_one_copy=True),
    )
    labels = np.asarray(result.mode if details.listing is None else details.listing.labels)
    flat = _flat(one)
    kinds, means = _merged(flat, labels, details.periods)
    modes = mixing.label_mixing(kinds, len(means), np.dtype(float))
    crossings, parameters = (
        mixing.count_crossings(kinds, len(means)),
        mixing.mixing(flat, details.periods),
    )
    listing = Listing(labels, modes.mean, modes.error, crossings, parameters)
    details = details._replace(listing=listing, mode_means=means)
    return dataclasses.replace(one, mode=kinds, _details=details), ranks


def _merged(
    flat: Array, labels: Array, periods: Array | None
) -> tuple[Array, Float[Array, "K size"]]:
    """Modes that are images of each other become one. Returns labels by weight, and the means."""

    def means_of(draws: Array, labels: Array, periods: Array | None) -> Array:
        firsts = np.unique(labels, return_index=True)[1]
        return mixing.label_means(draws, labels, draws.reshape(-1, draws.shape[2])[firsts], periods)

    def wrapped(offsets: Array) -> Array:
        return (
            offsets
            if periods is None
            else wrap(offsets.reshape(-1, len(periods)).T, periods).T.reshape(offsets.shape)
        )

    labels = np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
    means = means_of(flat, labels, periods)
    variances = means_of(wrapped(flat - means[labels].astype(flat.dtype)) ** 2, labels, None)
    owners = np.arange(len(means))
    for mode in range(1, len(means)):
        gaps = wrapped(means[:mode] - means[mode]) ** 2
        is_same = (gaps <= _SAME**2 * (variances[:mode] + variances[mode]) / 2).all(1)
        owners[mode] = owners[is_same.argmax()] if is_same.any() else mode
    counts = np.bincount(owners[labels].ravel())
    kinds = np.argsort(-counts, stable=True).argsort()[owners][labels].astype(np.int16)
    return kinds, means_of(flat, kinds, periods)


def _numbers(ranks: list[Int[Array, "K n"]]) -> Float[Array, " n"]:
    """Each copy's number, by Lehmer's code. Only small ones need be exact."""
    numbers, unit = np.zeros(ranks[0].shape[1]), 1.0
    for own in ranks:
        for index in range(1, len(own)):
            numbers += unit * (own[:index] > own[index]).sum(0)
            unit *= index + 1
    return numbers


def _ranks(numbers: Int[Array, " n"], exchanges: tuple[Exchange, ...]) -> list[Int[Array, "K n"]]:
    """The inverse of `_numbers`."""
    found = []
    for exchange in exchanges:
        own = np.zeros((1, len(numbers)), int)
        for index in range(1, exchange.size):
            numbers, digits = np.divmod(numbers, index + 1)
            own = np.vstack([own + (own >= index - digits), index - digits])
        found.append(own)
    return found
