"""Refitting the components to the chains' draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import (
    Array,
    choose,
    diagonal,
    diagonal_matrices,
    divide,
    logsumexp,
    namespace,
    normalize,
    repeat,
    softmax,
)
from raptor_jax.mixture.factors import factorize, student_constant, student_scores
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.mixture.online import Moments, absorb, moments, regularize
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.moves.geometry import max_freedom, usable_freedom


class Draws(NamedTuple):
    """A round's draws. The two halves of the last axis come from different chains."""

    points: Float[Array, "d n"]
    values: Float[Array, " n"]
    weights: Float[Array, " n"]
    """These undo the umbrella."""


def refit(
    q: StudentMixture, draws: Draws, emphasis: Array, num_iterations: int, dtype: np.dtype
) -> tuple[StudentMixture, Float[Array, " K"]]:
    """EM for Student-t components; also returns how far each moved, as a divergence.

    In many dimensions a round's draws give a noisier covariance than the one in hand. So each
    component moves only as far as two independent halves of the draws agree that it should.
    `emphasis` turns a component's weight into its number of draws, which the umbrella raised.
    `dtype` is the chains', in which the covariances must stay positive definite.
    """
    xp, (dimension, count) = namespace(draws), draws.points.shape

    def weigh(q: StudentMixture) -> tuple[Array, Array, Array]:
        distances = q.distances(draws.points)
        shares = softmax(q.terms(distances)) * draws.weights[None] * emphasis[:, None]
        return shares * ((q.freedom + dimension) / (q.freedom + distances)), shares, distances

    def iterate(_: Array, current: StudentMixture) -> StudentMixture:
        pulls, shares, _ = weigh(current)
        batch = moments(current.mixture.means, draws.points, pulls, q.periods)
        mixture = _absorb(q.mixture, batch)._replace(weights=normalize(shares.sum(1) / emphasis))
        return _with_mixture(current, mixture, dtype)

    current = repeat(num_iterations - 1, iterate, q)
    pulls, shares, distances = weigh(current)
    halves = [
        _whitened(q, moments(current.mixture.means, draws.points[:, h], pulls[:, h], q.periods))
        for h in (slice(count // 2), slice(count // 2, None))
    ]
    shift, covariance = _agreed(*halves)
    colouring = q.factors.colouring
    mixture = Mixture(
        normalize(shares.sum(1) / emphasis),
        q.mixture.means + (colouring @ shift[:, :, None])[:, :, 0],
        colouring @ covariance @ colouring.mT,
    )
    new = _with_mixture(q, mixture, dtype)
    growth = new.factors.log_scales - q.factors.log_scales
    moved = ((shift**2).sum(1) + diagonal(covariance).sum(1) - dimension) / 2 - growth
    own = xp.take_along_axis(distances, shares.argmax(0)[None], 0)
    # Chains that are still on their way to the mass would pass for heavy tails.
    ratios = draws.values[::4] - logsumexp(current.terms(distances[:, ::4]))
    has_arrived = ratios > xp.sort(ratios)[len(ratios) * 9 // 10] - 20 - dimension / 4
    return new._replace(freedom=_best_freedom(own[:, ::4], has_arrived, dimension)), moved


def _with_mixture(q: StudentMixture, mixture: Mixture, dtype: np.dtype) -> StudentMixture:
    """Components that came out broken, or too wide or narrow for `dtype`, stay as they were."""
    xp = namespace(mixture)
    covariances = regularize((mixture.covariances + mixture.covariances.mT) / 2, dtype)
    factors = factorize(covariances)
    limit = float(np.finfo(dtype).max) ** 0.85
    is_good = xp.isfinite(factors.log_scales) & xp.isfinite(mixture.means).all(1)
    is_good &= ((diagonal(covariances) < limit) & (diagonal(covariances) > 1 / limit)).all(1)
    new, old = (mixture.means, covariances, factors), (*q.mixture[1:], q.factors)
    means, covariances, factors = choose(is_good, new, old)
    return q._replace(mixture=Mixture(mixture.weights, means, covariances), factors=factors)


def _absorb(prior: Mixture, batch: Moments) -> Mixture:
    """A few imagined draws keep a starved component whole."""
    ones = namespace(batch).ones_like(batch.counts)
    return absorb(prior._replace(weights=ones), 2 + prior.means.shape[1] / 4, batch)


def _whitened(q: StudentMixture, batch: Moments) -> Mixture:
    """A half's estimate in the frame of the old components, with counts for weights."""
    whitening = q.factors.whitening
    shift = (whitening @ (batch.means - q.mixture.means)[:, :, None])[:, :, 0]
    batch = Moments(batch.counts, shift, whitening @ batch.scatters @ whitening.mT)
    ones = namespace(shift).ones_like(shift)
    unit = Mixture(batch.counts, 0 * ones, diagonal_matrices(ones))
    return _absorb(unit, batch)._replace(weights=batch.counts + 1e-6)


def _agreed(first: Mixture, second: Mixture) -> tuple[Array, Array]:
    """Pool two estimates, and shrink the mean, variances and correlations where they disagree."""
    xp = namespace(first)
    share = (first.weights / (first.weights + second.weights))[:, None]
    gap = first.means - second.means
    mean = second.means + share * gap
    covariance = second.covariances + share[:, :, None] * (first.covariances - second.covariances)
    covariance += (share * (1 - share) * gap)[:, :, None] * gap[:, None]

    estimates = [_spreads(c) for c in (first.covariances, second.covariances, covariance)]
    log_scales, correlations = zip(*estimates, strict=True)
    scales = xp.exp(_trust(*log_scales[:2])[:, None] * log_scales[2])
    correlation = _trust(*correlations[:2])[:, None, None] * correlations[2]
    correlation += diagonal_matrices(xp.ones_like(scales))
    shift = _trust(first.means, second.means)[:, None] * mean
    return shift, correlation * scales[:, :, None] * scales[:, None]


def _spreads(covariances: Array) -> tuple[Array, Array]:
    """Log deviations, and correlations with the diagonal taken off: zeros for the identity."""
    xp = namespace(covariances)
    scales = xp.sqrt(diagonal(covariances))
    correlations = covariances / (scales[:, :, None] * scales[:, None])
    return xp.log(scales), correlations - diagonal_matrices(xp.ones_like(scales))


def _trust(first: Array, second: Array) -> Float[Array, " K"]:
    """Signal over signal plus noise: the product of two halves has no noise in its mean."""
    axes = tuple(range(1, first.ndim))
    energy = (((first + second) / 2) ** 2).sum(axes)
    return namespace(first).clip(divide((first * second).sum(axes), energy), 0, 1)


def _best_freedom(distances: Float[Array, "1 n"], is_used: Array, dimension: int) -> Array:
    """About a third of the likeliest, given each draw's distance from its own component.

    Tails that are too heavy cost a few rejections; tails that are too light trap chains.
    """
    xp = namespace(distances)
    grid = xp.asarray(np.geomspace(2, 2 * max_freedom(dimension), 8), distances.dtype)
    scores = student_scores(xp.zeros_like(grid), distances, dimension, grid[:, None])
    scores = xp.where(is_used[None], scores, 0).sum(1) / is_used.sum().astype(scores.dtype)
    best = grid[xp.nan_to_num(scores + student_constant(dimension, grid), nan=-np.inf).argmax()]
    return usable_freedom(xp.maximum(best / 3, xp.minimum(best, 4)), dimension)
