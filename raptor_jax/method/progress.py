"""When q is good enough, or has stopped getting better."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from raptor_jax.base.backend import Array
from raptor_jax.method.components import Components
from raptor_jax.method.density import Density
from raptor_jax.method.growth import hole_costs, ratios_of
from raptor_jax.method.pooling import Pool

_LEAST_ROUNDS, _MOST_ROUNDS = 3, 40  # the first round's chains come from peaks and from afar
_SMOOTH = 0.005  # holes that cost less would get no component
_SETTLED, _SETTLED_SHARE = 0.02, 0.1  # a smaller fall in the divergence is within a round's noise
_FILLED_SHARE = 0.2  # and so is a smaller one in the cost of the holes
_GROWTH = 1.2  # of the number of components, beyond the most so far
_DRIFT = (
    0.3  # deviations of the log density: chains whose mean moves more have not reached the mass
)
_PATIENCE = 2, 8  # rounds that may gain nothing, with shallow holes and with deep: those show late
_FRESH = 4.0  # times the least cost of the holes: a round with more has just met a new one
_MOST_THAWS = 3  # a long curved tail always has a deeper hole, and is left to the chains
_TILED_AXES, _TILED_ROUGHNESS = 48, 2.0  # beyond both, the misfit is spread over too many axes
_SHALLOW = 0.05  # the cost of such holes


def _most_rounds(density: Density) -> float:
    return _MOST_ROUNDS * min(max(density.sizes.effort * _leisure(density), 0.4), 2)


def _leisure(density: Density) -> float:
    """A dear density's rounds cost more than its draws would gain by them."""
    return min(max(2 * density.sizes.cheapness**0.5, 0.4), 1)


class Progress(NamedTuple):
    """Attributes:
    num_components: the most so far.
    number: of the rounds so far.
    cost: the last round's mean of p / q under p.
    roughness, holes: the least so far of the variance of log p / q, and of the holes' cost.
    height: the last round's mean log density.
    """

    number: Array
    num_stalls: Array
    num_components: Array
    num_thaws: Array
    is_drifting: Array
    is_frozen: Array
    cost: Array
    roughness: Array
    holes: Array
    height: Array

    @classmethod
    def start(cls, dtype: np.dtype) -> "Progress":
        none = jnp.zeros((), np.int32)
        return cls(none, none, none, none, none > 0, none > 0, *[jnp.full((), np.inf, dtype)] * 4)

    def afresh(self) -> "Progress":
        return Progress.start(self.cost.dtype)._replace(number=self.number)

    def may_thaw(self, density: Density) -> Array:
        return (self.num_thaws < _MOST_THAWS) & (self.number + _PATIENCE[0] < _most_rounds(density))

    def may_grow(self, density: Density) -> Array:
        is_tiled = (density.sizes.dimension <= _TILED_AXES) | (self.roughness < _TILED_ROUGHNESS)
        return is_tiled & ~self.is_drifting

    def thawed(self) -> "Progress":
        """For more rounds, since the draws have shown a hole that the last ones missed."""
        afresh = self.afresh()._replace(num_thaws=self.num_thaws + 1, height=self.height)
        return afresh._replace(num_components=self.num_components)

    def after(self, density: Density, q: Components, pool: Pool, is_blank: Array) -> "Progress":
        weights = jnp.exp(pool.log_weights)
        both = jnp.where(weights[None] > 0, jnp.stack([pool.log_ratios, pool.points.height]), 0)
        means = both @ weights
        (roughness, variance), height = (both - means[:, None]) ** 2 @ weights, means[1]
        holes, number = hole_costs(pool).sum(), self.number + 1
        is_drifting = abs(height - self.height) > _DRIFT * jnp.sqrt(variance) + _SETTLED
        has_gained = roughness + 2 * _SETTLED < (1 - _SETTLED_SHARE) * self.roughness
        has_gained |= holes + _SMOOTH < (1 - _FILLED_SHARE) * self.holes
        # Small components take some rounds to win a thin ridge or shell from large ones.
        count = (q.weights > 0).sum(dtype=np.int32)
        has_gained |= (count > _GROWTH * self.num_components) & (holes > 1)
        num_stalls = jnp.where(has_gained | is_drifting, 0, self.num_stalls + 1)
        is_frozen = ((holes < _SMOOTH) & ~is_drifting) | (
            num_stalls
            >= jnp.where(holes < _SHALLOW, _PATIENCE[0], _PATIENCE[1] * _leisure(density))
        )
        is_frozen &= (number >= _LEAST_ROUNDS) & (holes < _FRESH * self.holes + _SHALLOW)
        is_frozen |= number >= _most_rounds(density)
        is_frozen |= is_blank | ~(weights.sum() > 0)
        # The figures of chains that are still on their way are no mark to beat.
        least = jnp.where(is_drifting, np.inf, jnp.stack([self.roughness, self.holes]))
        return Progress(
            number=number,
            num_stalls=num_stalls,
            num_components=jnp.maximum(count, self.num_components),
            num_thaws=self.num_thaws,
            is_drifting=is_drifting,
            is_frozen=is_frozen,
            cost=weights @ ratios_of(pool),
            roughness=jnp.minimum(roughness, least[0]),
            holes=jnp.minimum(holes, least[1]),
            height=height,
        )
