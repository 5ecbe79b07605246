"""What the fit asks of an approximation, and what a transport map asks of each of its layers."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from jaxtyping import Float

from raptor_jax.base.backend import Array


class Approximation(Protocol):
    """A normalised density q: `mixture.student.StudentMixture`, or `maps.Maps`."""

    @property
    def weights(self) -> Float[Array, " K"]:
        """Of its components. An empty slot has none."""

    def logdensity(self, points: Float[Array, "d n"]) -> Float[Array, " n"]: ...

    def responsibilities(self, points: Float[Array, "d n"]) -> Float[Array, "K n"]:
        """Each component's probability, given the point."""


class Layer(Protocol):
    """A smooth, invertible map. Each family is one: see `maps` for their order."""

    def push(self, inner: Float[Array, "d n"]) -> tuple[Float[Array, "d n"], Float[Array, " #n"]]:
        """The images, and the logs of the Jacobian's determinant."""

    def pull(self, outer: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """The inverse of `push`."""

    def score(self, inner: Float[Array, "d n"], gradients: Array) -> Float[Array, "d n"]:
        """The gradients of a log density that is pulled back, from those at the images."""


class Chart(NamedTuple):
    """Layers in turn, from standard normals to points. Each point may have a map of its own."""

    layers: tuple[Layer, ...]

    def push(self, normals: Float[Array, "d n"]) -> tuple[Float[Array, "d n"], Float[Array, " n"]]:
        """The points, and the component's log density at them."""
        points = normals
        log_q = -(normals**2).sum(0) / 2 - len(normals) / 2 * math.log(2 * math.pi)
        for layer in self.layers:
            points, log_determinants = layer.push(points)
            log_q -= log_determinants
        return points, log_q

    def pull(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        for layer in reversed(self.layers):
            points = layer.pull(points)
        return points

    def score(self, normals: Array, gradients: Array) -> Float[Array, "d n"]:
        """As a layer's, for linear layers."""
        for layer in reversed(self.layers):
            gradients = layer.score(normals, gradients)
        return gradients

    def misfit(self, normals: Array, gradient_fn: Callable[[Array], Array]) -> Float[Array, "d n"]:
        """The gradient of log p - log q by the normals. `gradient_fn` is that of log p."""
        stages = [normals]
        for layer in self.layers:
            stages.append(layer.push(stages[-1])[0])
        gradients = gradient_fn(stages.pop())
        for layer in reversed(self.layers):
            gradients = layer.score(stages.pop(), gradients)
        return gradients + normals
