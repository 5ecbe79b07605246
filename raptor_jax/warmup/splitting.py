"""Splitting components along curved, skewed or lumpy modes.

Each component's draws are projected on their three least Gaussian directions, and two components
are fitted there from several starts. That takes few parameters in any dimension. A split is judged
on draws from chains that had no part in fitting it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import (
    Array,
    divide,
    logsumexp,
    namespace,
    repeat,
    softmax,
)
from raptor_jax.base.linalg import eigh
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.space.periodic import wrap
from raptor_jax.warmup.problem import resample
from raptor_jax.warmup.refit import Draws

_RANK = 3
_SHORTLIST = 6
_ITERATIONS = 8


class Splits(NamedTuple):
    first: Mixture
    second: Mixture
    gains: Float[Array, " K"]
    """In mean log likelihood over the component's draws."""
    errors: Float[Array, " K"]


class _Sample(NamedTuple):
    """Whitened draws, reduced to what a fit within the subspace needs."""

    features: Float[Array, "K feature n"]
    """The products of all pairs from (1, z), for z the coordinates in the subspace."""
    rest: Float[Array, "K n"]
    """The squared distance in all other directions."""


def propose_splits(q: StudentMixture, draws: Draws, shares: Float[Array, "K n"]) -> Splits:
    xp, (dimension, count) = namespace(draws), draws.points.shape
    size, half = len(shares), count // 2
    width = min(half, max(half // size, 96) * 2, 256 + 32 * dimension)
    train, test = (
        _whitened_draws(q, draws.points[:, part], shares[:, part], width)
        for part in (slice(half), slice(half, None))
    )
    basis = _odd_directions(train, q)
    projected = basis.mT @ train
    train, test = _reduce(train, basis), _reduce(test, basis)

    # Starts: no split at all, inside and outside, and either side of each direction.
    radii = (projected**2).sum(1, keepdims=True)
    cuts = xp.concatenate([0 * radii, radii - radii.mean(2, keepdims=True), projected], 1)
    side = 0.5 + 0.45 * xp.sign(cuts)
    start = xp.stack([side, 1 - side])

    def iterate(_: Array, fit: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        terms, distances = _terms(fit, train, q.freedom, dimension)
        shares = softmax(terms)
        return _maximize(shares, shares * (q.freedom + dimension) / (q.freedom + distances), train)

    fit = repeat(_ITERATIONS, iterate, _maximize(start, start, train))
    trained, tested = (logsumexp(_terms(fit, s, q.freedom, dimension)[0]) for s in (train, test))
    best = 1 + trained[:, 1:].mean(2).argmax(1)
    rows = xp.arange(size)
    rises = xp.clip(tested[rows, best] - tested[:, 0], -5, 5)
    seen = xp.clip(xp.minimum(shares[:, :half].sum(1), shares[:, half:].sum(1)), 1, width)
    gains = xp.nan_to_num(rises.mean(1))

    axes = q.factors.colouring @ basis
    identity = xp.eye(basis.shape[2], dtype=basis.dtype)[None]
    children = [
        Mixture(
            q.mixture.weights * weights[rows, best],
            q.mixture.means + (axes @ means[rows, best][:, :, None])[:, :, 0],
            q.mixture.covariances + axes @ (covariances[rows, best] - identity) @ axes.mT,
        )
        for weights, means, covariances in zip(*fit, strict=True)
    ]
    return Splits(
        children[0], children[1], xp.where(seen > 20, gains, 0), rises.std(1) / xp.sqrt(seen)
    )


def _whitened_draws(q: StudentMixture, points: Array, shares: Array, width: int) -> Array:
    """`width` draws for each component, of shape (K, d, width)."""
    size, count = shares.shape
    even = divide(shares + 1e-9, (shares + 1e-9).sum(1, keepdims=True))
    index = resample(even.reshape(-1), size * width).reshape(size, width) % count
    offsets = points[:, index].swapaxes(0, 1) - q.mixture.means[:, :, None]
    return q.factors.whitening @ wrap(offsets, q.periods)


def _odd_directions(whitened: Float[Array, "K d n"], q: StudentMixture) -> Float[Array, "K d rank"]:
    """The directions whose third and fourth moments stray furthest from a Gaussian's."""
    xp, (size, dimension, count) = namespace(whitened), whitened.shape
    whitened = whitened - whitened.mean(2, keepdims=True)
    radii = (whitened**2).sum(1, keepdims=True)
    # Tame the tails that q expects, or a few far draws would choose the directions.
    tamed = whitened * xp.sqrt((q.freedom + dimension) / (q.freedom + dimension + radii / 2))
    variances, axes = eigh(xp.nan_to_num(tamed @ tamed.mT / count))
    tamed = (axes / xp.sqrt(xp.maximum(variances, 1e-3))[:, None]) @ axes.mT @ tamed

    vectors = _shortlist(tamed, q.factors.colouring)
    inside, rank = vectors.mT @ tamed, vectors.shape[2]
    pairs = (inside[:, :, None] * inside[:, None]).reshape(size, -1, count)
    deltas = np.multiply.outer(*[np.eye(rank, dtype=pairs.dtype)] * 2)
    gaussian = (deltas + deltas.swapaxes(1, 2) + deltas.swapaxes(1, 3)).reshape(1, rank, -1)
    third = inside @ pairs.mT / count
    fourth = (pairs @ pairs.mT / count).reshape(size, rank, -1) - gaussian
    oddness = third @ third.mT + fourth @ fourth.mT / 8
    return vectors @ eigh(xp.nan_to_num(oddness))[1][:, :, : -_RANK - 1 : -1]


def _shortlist(whitened: Float[Array, "K d n"], colouring: Array) -> Float[Array, "K d few"]:
    """Orthonormal directions from a contraction of the fourth moments, which is cheap.

    In many dimensions that is too noisy to show two modes under one component. They would make it
    long, so its longest axis always gets a place.
    """
    xp, (_, dimension, count) = namespace(whitened), whitened.shape
    radii = (whitened**2).sum(1, keepdims=True)
    contraction = xp.nan_to_num((whitened * radii) @ whitened.mT / count)
    if dimension > _SHORTLIST:
        colouring = colouring / abs(colouring).max((1, 2), keepdims=True)
        longest = eigh(xp.nan_to_num(colouring.mT @ colouring))[1][:, :, -1:]
        along = longest @ longest.mT
        across = xp.eye(dimension, dtype=along.dtype)[None] - along
        contraction = across @ contraction @ across - 100 * dimension * along
    eigenvalues, vectors = eigh(contraction)
    order = xp.argsort(-abs(eigenvalues - eigenvalues[:, dimension // 2, None]), axis=1)
    return xp.take_along_axis(vectors, order[:, None, :_SHORTLIST], 2)


def _reduce(whitened: Array, basis: Array) -> _Sample:
    xp = namespace(whitened)
    inside = basis.mT @ whitened
    rest = xp.maximum((whitened**2).sum(1) - (inside**2).sum(1), 0)
    padded = xp.concatenate([xp.ones_like(inside[:, :1]), inside], 1)
    pairs = padded[:, :, None] * padded[:, None]
    return _Sample(pairs.reshape(len(pairs), -1, pairs.shape[-1]), rest)


def _maximize(shares: Array, pulls: Array, sample: _Sample) -> tuple[Array, Array, Array]:
    """Weights, means and covariances with the leading axes (2, K, start)."""
    xp, size = namespace(shares), round(sample.features.shape[1] ** 0.5)
    sums = (pulls @ sample.features.mT[None]).reshape(*pulls.shape[:3], size, size)
    sums = sums + xp.eye(size, dtype=sums.dtype)[None, None, None]  # one imagined draw
    sums = sums / sums[..., :1, :1]
    means = sums[..., 1:, 0]
    covariances = sums[..., 1:, 1:] - means[..., :, None] * means[..., None, :]
    return (shares.sum(3) + 1) / (shares.shape[3] + 2), means, covariances


def _terms(fit: tuple, sample: _Sample, freedom: Array, dimension: int) -> tuple[Array, Array]:
    """Log weighted Student-t densities and squared distances, of shape (2, K, start, n)."""
    weights, means, covariances = fit
    xp = namespace(means)
    eigenvalues, vectors = eigh(xp.nan_to_num(covariances))
    eigenvalues = xp.maximum(eigenvalues, 1e-6)
    whitening = vectors.mT / xp.sqrt(eigenvalues)[..., None]
    affine = xp.concatenate([-whitening @ means[..., None], whitening], -1)
    form = (affine.mT @ affine).reshape(*weights.shape, -1)
    distances = xp.maximum(form @ sample.features[None], 0) + sample.rest[None, :, None]
    log_heights = xp.log(weights) - xp.log(eigenvalues).sum(-1) / 2
    decay = (freedom + dimension) / 2 * xp.log(1 + distances / freedom)
    return log_heights[..., None] - decay, distances
