"""Telling cheaply that a point lies in the basin of a known mode.

Far out, the density falls like some power of the distance from its mode, whichever way one goes.
So two calls, along the line to that mode, show whether a start is worth a climb. A box's logit
would bend those lines, so all here is on a scale that is linear in the user's.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, divide
from raptor_jax.fit import settings
from raptor_jax.fit.problem import Problem
from raptor_jax.mixture import em
from raptor_jax.mixture.factors import Factors, factorize
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.space.periodic import offsets_from, wrap

_EDGE = 1 - 1e-9


def straightened(problem: Problem, points: Float[Array, "d n"]) -> tuple[Array, Array]:
    """With boxes mapped onto (-1, 1). Also returns the slopes of that map."""
    is_box, inside = problem.space.is_box[:, None], np.clip(np.tanh(points / 2), -_EDGE, _EDGE)
    return np.where(is_box, inside, points), np.where(is_box, (1 - inside**2) / 2, 1)


def bent(problem: Problem, points: Float[Array, "d n"]) -> Array:
    """The inverse of `straightened`; NaN outside the box."""
    points = np.where(problem.space.is_box[:, None], 2 * np.arctanh(points), points)
    return wrap(points, problem.periods)


class Basins(NamedTuple):
    """The mixture with its neighbouring components merged, on the straight scale."""

    centres: Float[Array, "basin d"]
    factors: Factors
    heights: Float[Array, " basin"]
    weights: Float[Array, " basin"]

    @classmethod
    def of(cls, problem: Problem, q: StudentMixture, log_z: float) -> "Basins":
        weights, means, covariances = q.mixture
        is_near = q.assign(means.T).distances < settings.NEIGHBOURS * problem.dimension
        leaders = np.full(len(weights), -1)
        for index in np.argsort(-weights):
            if leaders[index] < 0:
                leaders[(leaders < 0) & is_near[index]] = index
        heads = np.unique(leaders)
        shares = (leaders == heads[:, None]) * weights
        masses, shares = shares.sum(1), divide(shares, shares.sum(1, keepdims=True))
        offsets = offsets_from(means[heads], means.T, q.periods)
        shifts = np.einsum("hdk,hk->hd", offsets, shares)
        offsets = offsets - shifts[:, :, None]
        spreads = np.einsum("hk,kij->hij", shares, covariances)
        spreads += (offsets * shares[:, None]) @ offsets.mT
        centres, slopes = straightened(problem, (means[heads] + shifts).T)
        heights = log_z + q.logdensity(means[heads].T) - np.log(slopes).sum(0)
        spreads = em.regularize(spreads * slopes.T[:, :, None] * slopes.T[:, None])
        return cls(centres.T, factorize(spreads), heights, masses)

    def whitened(self, problem: Problem, points: Array) -> Float[Array, "basin d n"]:
        return self.factors.whitening @ offsets_from(self.centres, points, problem.periods)


def is_aimed(
    problem: Problem, basins: Basins, points: Array, gradients: Array
) -> Bool[Array, " n"]:
    """Whether the gradient points at one of the nearest basins.

    In few dimensions it would point at a farther one by chance.
    """
    points, slopes = straightened(problem, points)
    gradients = (gradients + np.where(problem.space.is_box[:, None], points, 0)) / slopes
    offsets, gradients = basins.whitened(problem, points), basins.factors.colouring.mT @ gradients
    distances, lengths = (np.linalg.norm(x, axis=1) for x in (offsets, gradients))
    cosines = -divide((offsets * gradients).sum(1), distances * lengths)
    nearest = np.argsort(distances, axis=0)[: -(-len(points) // 2)]
    return (np.take_along_axis(cosines, nearest, 0) > settings.AIMED).any(0)


def around(problem: Problem, basins: Basins, key: Array, count: int) -> Float[Array, "d n"]:
    """Up to `count` points about the basins: most of them as far out as those lie apart."""
    is_heavy = basins.weights > settings.LEAST_LOSS * basins.weights.max()
    centres, variances = basins.centres[is_heavy], (basins.factors.colouring[is_heavy] ** 2).sum(2)
    units, centre = np.exp(np.log(variances).mean(0) / 2), centres.mean(0)
    spread = (((centres - centre) / units) ** 2).sum(1).mean() + settings.BASIN_RADIUS**2
    uniforms = streams.uniform(key, (len(centre) + 1, 8 * count), np.float64)
    radii = settings.REACH * uniforms[0] ** -settings.REACH_POWER * np.sqrt(spread)
    headings = streams.to_normal(uniforms[1:])
    headings *= radii / np.linalg.norm(headings, axis=0)
    points = bent(problem, centre[:, None] + units[:, None] * headings)
    return points[:, np.isfinite(points).all(0)][:, :count]


def strangeness(
    problem: Problem, basins: Basins, starts: Float[Array, "d n"]
) -> Float[Array, " n"]:
    """How far the power of each start's fall is from that of the others at its distance."""
    own, distances = _nearest(problem, basins, starts)
    points = straightened(problem, starts)[0]
    nearer = points + settings.DIFFERENCE * wrap(basins.centres[own].T - points, problem.periods)
    both = np.concatenate([starts, bent(problem, nearer)], 1)
    falls = _log_falls(problem, basins, np.tile(own, 2), both, problem.values(both)[0])
    outer, inner = falls.reshape(2, -1)
    return np.where(np.isfinite(outer), abs(_unusual(outer - inner, distances)), -np.inf)


def prominence(
    problem: Problem, basins: Basins, points: Array, values: Array
) -> Float[Array, " n"]:
    """How much less the density has fallen than is usual at each point's distance. It is free."""
    own, distances = _nearest(problem, basins, points)
    return -_unusual(_log_falls(problem, basins, own, points, values), distances)


def _nearest(problem: Problem, basins: Basins, points: Array) -> tuple[Array, Array]:
    distances = (basins.whitened(problem, straightened(problem, points)[0]) ** 2).sum(1)
    return distances.argmin(0), distances.min(0)


def _log_falls(problem: Problem, basins: Basins, own: Array, points: Array, values: Array) -> Array:
    heights = values - np.log(straightened(problem, points)[1]).sum(0)
    return np.log(np.maximum(basins.heights[own] - heights, 0) + problem.dimension)


def _unusual(figures: Float[Array, " n"], distances: Float[Array, " n"]) -> Float[Array, " n"]:
    """Each figure less the median of those at like distances; zero if it is not finite."""
    order = np.argsort(distances)
    order, excess = order[np.isfinite(figures[order])], np.zeros_like(figures)
    if len(order) > settings.TREND:
        usual = ndimage.median_filter(figures[order], settings.TREND, mode="mirror")
        excess[order] = figures[order] - usual
    return excess
