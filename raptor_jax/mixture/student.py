"""The mixture with Student-t components: the q of the mixture move."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, logsumexp, namespace, repeat
from raptor_jax.mixture.factors import (
    Factors,
    factorize,
    squared_distances,
    student_constant,
    student_scores,
)
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.space.periodic import wrap


class StudentMixture(NamedTuple):
    """The mixture's covariances serve as scale matrices. Points have shape (d, n)."""

    mixture: Mixture
    factors: Factors
    freedom: Float[Array, ""]
    periods: Float[Array, " d"] | None

    @classmethod
    def of(cls, mixture: Mixture, freedom: Array, periods: Array | None) -> "StudentMixture":
        return cls(mixture, factorize(mixture.covariances), freedom, periods)

    def distances(self, points: Array) -> Float[Array, "K n"]:
        return squared_distances(self.mixture.means, self.factors, points, self.periods)

    def terms(self, distances: Float[Array, "K n"]) -> Float[Array, "K n"]:
        """The log of each weight times its component's density."""
        xp, dimension = namespace(distances), self.mixture.means.shape[1]
        log_weights = xp.log(self.mixture.weights) + student_constant(dimension, self.freedom)
        log_scales = self.factors.log_scales - log_weights
        return student_scores(log_scales, distances, dimension, self.freedom)

    def logdensity(self, points: Array) -> Float[Array, " n"]:
        return logsumexp(self.terms(self.distances(points)))

    def draw(self, key: Array, labels: Int[Array, " n"]) -> tuple[Array, Bool[Array, " n"], Array]:
        """A draw from each label's component.

        Returns the points; which of them to keep, as in `streams.try_gamma`; and which lie within
        half a period of their mean, beyond which a component is cut off.
        """
        means, colouring = self.mixture.means, self.factors.colouring
        xp, dimension = namespace(self, key), means.shape[1]
        uniforms = streams.uniform(key, (dimension + 2, len(labels)), means.dtype)
        normals = streams.to_normal(uniforms[1:])
        gamma, is_drawn = streams.try_gamma(self.freedom / 2, normals[0], uniforms[0])
        whitened = normals[1:] * xp.sqrt(self.freedom / (2 * gamma))[None]

        def colour(index: Array, offsets: Array) -> Array:
            return xp.where((labels == index)[None], colouring[index] @ whitened, offsets)

        offsets = repeat(len(means), colour, xp.zeros_like(whitened))
        is_inside = (wrap(offsets, self.periods) == offsets).all(0)
        return wrap(means[labels].T + offsets, self.periods), is_drawn, is_inside
