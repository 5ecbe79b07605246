"""The layers that condition all other coordinates on a few, the hubs, as one layer."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from raptor_jax.approximation.funnel import NUM_KNOTS, SPACING, Funnel
from raptor_jax.approximation.protocol import Layer
from raptor_jax.approximation.regression import Regression
from raptor_jax.approximation.rescaling import Rescaling
from raptor_jax.base.backend import Array, namespace


class Conditional(NamedTuple):
    """From the inside out. The regression mends what the other two leave."""

    regression: Regression | None = None
    funnel: Funnel | None = None
    rescaling: Rescaling | None = None

    @property
    def layers(self) -> list[Layer]:
        return [layer for layer in self if layer is not None]

    def push(self, inner: Array) -> tuple[Array, Array]:
        total = 0
        for layer in self.layers:
            inner, log_determinants = layer.push(inner)
            total += log_determinants
        return inner, total

    def pull(self, outer: Array) -> Array:
        for layer in reversed(self.layers):
            outer = layer.pull(outer)
        return outer

    def score(self, inner: Array, gradients: Array) -> Array:
        stages = [inner]
        for layer in self.layers[:-1]:
            stages.append(layer.push(stages[-1])[0])
        for layer in reversed(self.layers):
            gradients = layer.score(stages.pop(), gradients)
        return gradients

    def is_up_neck(self, outer: Float[Array, "d n"]) -> Bool[Array, " #n"]:
        """Beyond the narrow end of a funnel's table."""
        if (funnel := self.funnel) is None:
            return np.zeros(1, bool)
        most = namespace(funnel).expm1(funnel.tables.max(1, keepdims=True))
        return (funnel.given(outer).changes > most).any(0)

    def within_tables(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """With any of a funnel's hubs that are far out folded back to its tables' inner halves."""
        if (funnel := self.funnel) is None:
            return points
        xp, reach = namespace(funnel, points), SPACING * (NUM_KNOTS // 4)
        offsets = points - funnel.origin[:, None]
        is_hub = (xp.arange(len(points))[:, None] == funnel.hubs[None]).any(1, keepdims=True)
        return points + xp.where(
            is_hub & (abs(offsets) > reach), reach * xp.sin(offsets) - offsets, 0
        )
