"""Refitting the components to weighted points, by EM for Student-t mixtures."""

import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, choose, diagonal, divide, namespace, repeat
from raptor_jax.mixture import em
from raptor_jax.mixture.factors import Factors, factorize
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.mixture.student import Assignment, StudentMixture
from raptor_jax.warmup import settings
from raptor_jax.warmup.fit.weighing import Weighted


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
