"""Refitting the components to weighted points, by EM for Student-t mixtures."""

import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, choose, diagonal, divide, namespace, normalize, repeat
from raptor_jax.fit import settings
from raptor_jax.fit.weighted import Weighted
from raptor_jax.mixture import em
from raptor_jax.mixture.factors import Factors, factorize
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.mixture.student import Assignment, StudentMixture


def refit(
    q: StudentMixture, assignment: Assignment, sample: Weighted, dtype: np.dtype
) -> tuple[StudentMixture, Assignment]:
    """A few steps of EM (Peel and McLachlan, 2000), from q and its `assignment` of the sample.

    In many dimensions a round gives a noisier covariance than the one in hand. So each component
    moves from q only as far as two independent halves of the sample agree that it should.
    `dtype` is the chains', in which the covariances must stay positive definite.
    """
    xp, dimension = namespace(sample), len(sample.points)

    def iterate(_: Array, carry: tuple) -> tuple[StudentMixture, Assignment]:
        distances, responsibilities, _ = carry[1]
        shares = responsibilities * sample.weights[None]
        masses = shares.sum(1)
        shares *= divide(1, masses)[:, None]
        # One over the effective size is the weight of one draw.
        prior = settings.PRIOR_DRAWS * xp.einsum("kn,kn->k", shares, shares)
        shares /= distances + q.freedom
        halves = [
            em.update(
                q.mixture._replace(weights=prior / (q.freedom + dimension)),
                1,
                sample.points[:, half::2].copy(),
                shares[:, half::2].copy(),
                q.periods,
            )
            for half in range(2)
        ]
        new = _checked(q, Mixture(masses, *_agreed(q, *halves)), dtype)
        return new, new.assign(sample.points)

    return repeat(settings.EM_ITERATIONS, iterate, (q, assignment))


def regress(
    q: StudentMixture,
    assignment: Assignment,
    sample: Weighted,
    log_totals: Float[Array, " n"],
    dtype: np.dtype,
    count: int,
) -> tuple[StudentMixture, Assignment]:
    """`count` steps of EM with q itself as a control variate, for draws of density `log_totals`.

    Weighted by q, the draws should give back q's own components, and what they give instead is the
    luck of the draw. So each component moves by the affine map from that update to the one for p.
    This is a regression of q on the values of p, and its noise vanishes as the two come to agree.
    """
    dimension = len(sample.points)
    for _ in range(count):
        distances, responsibilities, log_q = assignment
        both = [responsibilities * w for w in (sample.weights, np.exp(log_q - log_totals))]
        masses = [shares.sum(1) for shares in both]
        for shares, total in zip(both, masses, strict=True):
            shares *= divide(1, total)[:, None]
        units = [np.einsum("kn,kn->k", shares, shares) for shares in both]
        prior = settings.REGRESSION_DRAWS * np.maximum(*units) / (q.freedom + dimension)
        start, distances = q.mixture._replace(weights=prior), distances + q.freedom
        new, old = (em.update(start, 1, sample.points, x / distances, q.periods) for x in both)

        turns = factorize(new.covariances).colouring @ factorize(old.covariances).whitening
        means = new.means + np.einsum("kij,kj->ki", turns, q.mixture.means - old.means)
        slack = 2 * units[1] * masses[1]
        weights = masses[0] * divide(q.mixture.weights + slack, masses[1] + slack)
        if q.periods is not None:
            # Along a flat circle a component would widen for ever, and most draws be cut off.
            widths = np.sqrt(diagonal(turns @ q.mixture.covariances @ turns.mT))
            turns *= np.where(q.periods > 0, np.minimum(q.periods / 2 / widths, 1), 1)[:, :, None]
        covariances = turns @ q.mixture.covariances @ turns.mT
        q = _checked(q, Mixture(normalize(weights + 1e-30), means, covariances), dtype)
        assignment = q.assign(sample.points)
    return q, assignment


def _agreed(q: StudentMixture, first: Mixture, second: Mixture) -> tuple[Array, Array]:
    """The means and covariances of the halves together, shrunk towards q's where they disagree."""
    (_, means, covariances), whitening = q.mixture, q.factors.whitening
    shifts = [half.means - means for half in (first, second)]
    changes = [half.covariances - covariances for half in (first, second)]
    shift = _trust(*(whitening @ x[:, :, None] for x in shifts))[:, 0] * sum(shifts) / 2
    change = _trust(*(whitening @ x @ whitening.mT for x in changes)) * sum(changes) / 2
    return means + shift, covariances + change


def _trust(first: Array, second: Array) -> Float[Array, "K 1 1"]:
    """Signal over signal plus noise: the product of two halves has no noise in its mean."""
    signal, energy = (x.sum((1, 2), keepdims=True) for x in (first * second, (first + second) ** 2))
    return namespace(first).clip(4 * divide(signal, energy), 0, 1)


def _checked(q: StudentMixture, mixture: Mixture, dtype: np.dtype) -> StudentMixture:
    """Components that came out broken, or too wide or narrow for `dtype`, stay as they were."""
    xp, covariances = namespace(mixture), em.regularize(mixture.covariances, dtype)
    factors: Factors = factorize(covariances)
    limit = float(np.finfo(dtype).max) ** settings.RANGE_POWER
    is_good = xp.isfinite(factors.log_scales) & xp.isfinite(mixture.means).all(1)
    is_good &= ((diagonal(covariances) < limit) & (diagonal(covariances) > 1 / limit)).all(1)
    new, old = (mixture.means, covariances, factors), (*q.mixture[1:], q.factors)
    means, covariances, factors = choose(is_good, new, old)
    return q._replace(mixture=Mixture(mixture.weights, means, covariances), factors=factors)
