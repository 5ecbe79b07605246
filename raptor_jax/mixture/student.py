"""The mixture with Student-t components: the q of the mixture move."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, divide, grouped_products, namespace
from raptor_jax.mixture.factors import (
    Factors,
    factorize,
    squared_distances,
    student_constant,
    student_scores,
)
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.space.periodic import wrap

_PIECE = 1024  # points whose terms stay in the cache


class Assignment(NamedTuple):
    """The E-step: how a mixture shares out some points."""

    distances: Float[Array, "K n"]
    responsibilities: Float[Array, "K n"]
    log_q: Float[Array, " n"]


class StudentMixture(NamedTuple):
    """The mixture's covariances serve as scale matrices. Points have shape (d, n)."""

    mixture: Mixture
    factors: Factors
    freedom: Float[Array, ""]
    periods: Float[Array, " d"] | None

    @classmethod
    def of(cls, mixture: Mixture, freedom: Array, periods: Array | None) -> "StudentMixture":
        return cls(mixture, factorize(mixture.covariances), freedom, periods)

    @property
    def weights(self) -> Float[Array, " K"]:
        return self.mixture.weights

    def responsibilities(self, points: Array) -> Float[Array, "K n"]:
        return self.assign(points).responsibilities

    def weighted(self, weights: Float[Array, " K"]) -> "StudentMixture":
        return self._replace(mixture=self.mixture._replace(weights=weights))

    def assign(self, points: Array) -> Assignment:
        xp, dimension = namespace(self, points), len(points)
        distances = squared_distances(self.mixture.means, self.factors, points, self.periods)
        log_weights = xp.log(self.mixture.weights) + student_constant(dimension, self.freedom)
        log_scales = self.factors.log_scales - log_weights
        terms = student_scores(log_scales, distances, dimension, self.freedom)
        top = xp.maximum(terms.max(0), float(np.finfo(terms.dtype).min))
        terms -= top[None]
        terms = xp.exp(terms)
        total = terms.sum(0)
        terms *= divide(1, total)[None]
        return Assignment(distances, terms, top + xp.log(total))

    def logdensity(self, points: Array) -> Float[Array, " n"]:
        if namespace(self, points) is not np or points.shape[1] <= _PIECE:
            return self.assign(points).log_q
        pieces = np.array_split(points, -(-points.shape[1] // _PIECE), axis=1)
        return np.concatenate([self.assign(piece).log_q for piece in pieces])

    def draw(self, key: Array, labels: Int[Array, " n"]) -> tuple[Array, Bool[Array, " n"], Array]:
        """A draw from each label's component. The labels must be sorted.

        Returns the points; which of them to keep, as in `streams.try_gamma`; and which lie within
        half a period of their mean, beyond which a component is cut off.
        """
        means, colouring = self.mixture.means, self.factors.colouring
        xp, dimension = namespace(self, key), means.shape[1]
        uniforms = streams.uniform(key, (dimension + 2, len(labels)), means.dtype)
        normals = streams.to_normal(uniforms[1:])
        gamma, is_drawn = streams.try_gamma(self.freedom / 2, normals[0], uniforms[0])
        whitened = normals[1:] * xp.sqrt(self.freedom / (2 * gamma))[None]
        offsets = grouped_products(colouring, labels, whitened)
        is_inside = (wrap(offsets, self.periods) == offsets).all(0)
        return wrap(means[labels].T + offsets, self.periods), is_drawn, is_inside
