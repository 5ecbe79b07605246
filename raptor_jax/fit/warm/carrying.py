"""Carrying each mode's old draws to a new density, by one affine map T.

If T is right, then at an old draw x the change

    log p_new(T x) + log |T| - log p_old(x)

is constant, and is the log of the mode's gain in mass. Least squares of the change on a quadratic
gives a Newton step for T, with no gradient. The variance that is left says whether the old shape
still serves. This is importance sampling with a fitted map (compare Paananen and others, 2021).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raptor_jax.approximation.maps import Maps
from raptor_jax.approximation.protocol import Layer
from raptor_jax.base.backend import (
    Array,
    choose,
    diagonal_matrices,
    logsumexp,
    namespace,
    normalize,
    softmax,
    take,
    while_loop,
)
from raptor_jax.base.linalg import eigh
from raptor_jax.fit import settings
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.warm.earlier import Anchors, within
from raptor_jax.method.persistence import LEAST_MODE
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.space.periodic import wrap


class Affine(NamedTuple):
    """Each mode's T, which takes its centre plus y to `centres` plus `matrices` times y."""

    centres: Float[Array, "M d"]
    matrices: Float[Array, "M d d"]
    inverses: Float[Array, "M d d"]
    log_volumes: Float[Array, " M"]


class Carried(NamedTuple):
    """The old draws in their new places, with the new log densities and the changes."""

    affine: Affine
    points: Float[Array, "M d n"]
    values: Float[Array, "M n"]
    changes: Float[Array, "M n"]
    variances: Float[Array, " M"]

    @property
    def log_gains(self) -> Float[Array, " M"]:
        return logsumexp(self.changes.T) - np.log(self.changes.shape[1])

    def weights(self, anchors: Anchors) -> Float[Array, " M"]:
        return softmax(namespace(self).log(anchors.weights) + self.log_gains)


def carry(
    problem: Problem, anchors: Anchors, layers: tuple[Layer, ...] = (), is_diagonal: bool = False
) -> tuple[Carried, Array]:
    """Also returns the calls made. With `is_diagonal`, so are the matrices."""
    xp, (size, d, count) = problem.xp, anchors.offsets.shape

    def tried(affine: Affine) -> tuple[Carried, int]:
        inner = affine.centres[..., None] + affine.matrices @ anchors.offsets
        points, log_volumes = within(layers, inner.swapaxes(0, 1).reshape(d, -1))
        values, calls = problem.values(points)
        changes = (values + log_volumes).reshape(size, -1) + affine.log_volumes[:, None]
        changes -= anchors.values
        is_lost = ~xp.isfinite(changes)
        variances = _filled(changes).var(1) + settings.NEGLIGIBLE * is_lost.mean(1, changes.dtype)
        points = points.reshape(d, size, count).swapaxes(0, 1)
        changes, values = xp.where(is_lost, -np.inf, changes), values.reshape(size, -1)
        return Carried(affine, points, values, changes, variances), calls

    def one_step(state: tuple) -> tuple:
        best, trial, rates, number, cost, _ = state
        new, calls = tried(trial)
        is_better = (new.variances < best.variances) | (number == 0)
        gains = xp.where(number == 0, np.inf, best.variances - new.variances)
        best = choose(is_better, new, best)
        rates = xp.where(is_better, 1, settings.CARRYING_BACKTRACK * rates)
        least = settings.SETTLED + settings.MAP_GAIN * best.variances
        is_open = (best.variances > settings.SETTLED) & (abs(gains) > least)
        trial = _newton_step(anchors, best, rates, is_diagonal)
        return best, trial, rates, number + 1, cost + calls, is_open.any()

    zeros, identity = 0 * anchors.values, diagonal_matrices(xp.ones_like(anchors.centres))
    same = Affine(anchors.centres, identity, identity, zeros[:, 0])
    nothing = Carried(same, anchors.offsets, zeros, zeros, zeros[:, 0])
    start = nothing, same, zeros[:, 0], xp.zeros((), np.int32), zeros[0, 0], xp.ones((), bool)
    end = while_loop(lambda x: x[5] & (x[3] < settings.CARRYING_STEPS), one_step, start)
    return end[0], end[4]


def _filled(changes: Array) -> Array:
    """Measured from the highest, with the lowest for any that is not finite."""
    xp = namespace(changes)
    changes = changes - xp.where(xp.isfinite(changes), changes, -np.inf).max(1, keepdims=True)
    lowest = xp.where(xp.isfinite(changes), changes, 0).min(1, keepdims=True)
    return xp.where(xp.isfinite(changes), changes, lowest)


def _newton_step(anchors: Anchors, best: Carried, rates: Array, is_diagonal: bool) -> Affine:
    """In whitened terms the old mode is a standard normal, and the change adds to its precision."""
    xp, d, old = namespace(anchors, best), anchors.centres.shape[1], best.affine
    fitted = (anchors.solvers @ _filled(best.changes)[..., None])[..., 0]
    slopes, bends = fitted[:, :d, None], fitted[:, d:-1]
    if bends.shape[1] == d:
        added, axes = bends, diagonal_matrices(xp.ones_like(bends))
    else:
        places = np.zeros((d, d), int)
        places[np.triu_indices(d)] = np.arange(bends.shape[1])
        halves = ((1 + np.eye(d)[None]) / 2).astype(bends.dtype)
        added, axes = eigh(bends[:, np.maximum(places, places.T)] * halves)
    precisions = xp.maximum(1 + added, settings.LEAST_PRECISION)
    outward, inward = anchors.roots @ axes, axes.mT @ anchors.inverses
    shifts = rates[:, None, None] * outward @ (axes.mT @ slopes / precisions[..., None])
    stretches = precisions ** (-rates[:, None] / 2)
    if is_diagonal:
        stretches = xp.sqrt(((outward * stretches[:, None]) ** 2).sum(2) / (outward**2).sum(2))
        matrices, inverses = old.matrices * stretches[:, None], old.inverses / stretches[..., None]
    else:
        matrices = old.matrices @ (outward * stretches[:, None]) @ inward
        inverses = (outward / stretches[:, None]) @ inward @ old.inverses
    centres = old.centres + (old.matrices @ shifts)[..., 0]
    return Affine(centres, matrices, inverses, old.log_volumes + xp.log(stretches).sum(1))


def serves(anchors: Anchors, carried: Carried, periods: Array | None) -> Array:
    """Whether every mode that matters has kept its shape, and none has run into another."""
    xp, weights = namespace(anchors, carried), carried.weights(anchors)
    most = xp.maximum(anchors.roughness, settings.ROUGH / 3)
    is_kept = (carried.variances + settings.LEAST_LOSS) * anchors.optimism < most
    # A mode that was not followed to its end may hide about so much mass.
    log_masses = xp.log(anchors.weights) + carried.log_gains
    hidden = settings.HIDDEN_PER_VARIANCE * carried.variances
    is_kept |= log_masses + hidden < logsumexp(log_masses) + np.log(settings.LEAST_LOSS)
    # One that went far and found no mass may have gone the wrong way.
    shifts = anchors.inverses @ (carried.affine.centres - anchors.centres)[..., None]
    is_lost = (weights < settings.LEAST_LOSS) & (anchors.weights > settings.LEAST_LOSS)
    is_kept &= ~(is_lost & ((shifts**2).mean((1, 2)) > settings.ASTRAY**2))

    def gaps(centres: Array, inverses: Array) -> Float[Array, "M M"]:
        offsets = wrap(centres.T[None] - centres[..., None], periods)
        return xp.sqrt(((inverses @ offsets) ** 2).sum(1))

    before = gaps(anchors.centres, anchors.inverses)
    after = gaps(carried.affine.centres, anchors.inverses @ carried.affine.inverses)
    is_near = after < xp.minimum(settings.NEARING * (before - 1), settings.APART)
    is_seen = weights > LEAST_MODE
    return is_kept.all() & is_seen.any() & ~(is_near & is_seen[None] & is_seen[:, None]).any()


def _reweighted(weights: Array, anchors: Anchors, carried: Carried) -> Array:
    xp = namespace(weights, carried)
    new = softmax(xp.log(weights) + carried.log_gains[anchors.owners])
    return normalize(xp.where(weights > 0, xp.maximum(new, settings.LEAST_WEIGHT), 0))


def moved_mixture(
    mixture: Mixture, anchors: Anchors, carried: Carried, periods: Array | None
) -> Mixture:
    centres, matrices, *_ = take(carried.affine, anchors.owners)
    offsets = wrap((mixture.means - anchors.centres[anchors.owners])[..., None], periods)
    means = wrap(centres[..., None] + matrices @ offsets, periods)[..., 0]
    covariances = matrices @ mixture.covariances @ matrices.mT
    weights = _reweighted(mixture.weights, anchors, carried)
    return Mixture(weights, means, (covariances + covariances.mT) / 2)


def moved_maps(maps: Maps, anchors: Anchors, carried: Carried) -> Maps:
    """Without dense roots, the matrices must be diagonal."""
    xp, (centres, matrices, inverses, log_volumes) = (
        namespace(maps, carried),
        take(carried.affine, anchors.owners),
    )
    offsets = (maps.centres - anchors.centres[anchors.owners])[..., None]
    weights = _reweighted(maps.weights, anchors, carried)
    maps = maps._replace(weights=weights, centres=centres + (matrices @ offsets)[..., 0])
    if maps.roots is None:
        return maps._replace(scales=maps.scales * xp.diagonal(matrices, axis1=1, axis2=2))
    scales = maps.scales * xp.exp(log_volumes / centres.shape[1])[:, None]
    roots = matrices @ maps.full_roots / scales[..., None]
    inverse_roots = (maps.inverse_roots / maps.scales[:, None]) @ inverses * scales[:, None]
    return maps._replace(scales=scales, roots=roots, inverse_roots=inverse_roots)
