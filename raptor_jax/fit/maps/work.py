"""The density, with a running count of its calls."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raptor_jax.approximation.protocol import Layer
from raptor_jax.base import streams
from raptor_jax.base.backend import Array, take
from raptor_jax.fit.annealing import Tempering
from raptor_jax.fit.problem import Problem
from raptor_jax.method.climbing import Ends
from raptor_jax.samplers.frozen import Chunk
from raptor_jax.samplers.transported import Transport
from raptor_jax.space.periodic import Window


class Sample(NamedTuple):
    """Points of one mode. The first half of them is independent of the second."""

    points: Float[Array, "d n"]
    values: Float[Array, " n"]
    gradients: Float[Array, "d n"]
    """`None` if they are not known."""

    def at(self, index: Array) -> "Sample":
        return Sample._make(None if part is None else part[..., index] for part in self)

    def within(self, layer: Layer) -> "Sample":
        """The same points, for the density that the layer pulls back."""
        points = layer.pull(self.points)
        values = self.values + layer.push(points)[1]
        return Sample(points, values, layer.score(points, self.gradients))


def paired_normals(key: Array, dimension: int, count: int) -> Float[Array, "d count"]:
    """Each beside its opposite, so that a symmetric mode's centre is found without noise."""
    normals = streams.normal(key, (dimension, count // 2), np.float64)
    return np.stack([normals, -normals], 2).reshape(dimension, -1)


class Work:
    """Each method is `Problem`'s, less the calls made, which are added to `cost`.

    Outside any `window` the density is taken to be zero.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.cost = problem, 0.0
        self.window: Window | None = None

    def paid(self, outputs: tuple) -> Array:
        """The first of the outputs of a stage, whose last is its calls."""
        self.cost += float(outputs[-1])
        return outputs[0]

    def cut(self, points: Array, values: Array) -> Array:
        return (
            values if self.window is None else np.where(self.window.holds(points), values, -np.inf)
        )

    def values(self, points: Array) -> Array:
        return self.cut(points, self.paid(self.problem.values(points)))

    def slopes(self, points: Array, scales: Float[Array, " d"]) -> Sample:
        outputs = self.problem.slopes(points, np.broadcast_to(scales[:, None], points.shape))
        return Sample(points, self.cut(points, self.paid(outputs)), outputs[1])

    def climbs(self, points: Array, scales: Float[Array, "d #n"]) -> Ends:
        scales = np.broadcast_to(scales, points.shape)
        ends = self.paid(self.problem.climbs(points, scales))
        return ends if self.window is None else ends._replace(points=self.window.unrolled(ends[0]))

    def sample(self, points: Array) -> Sample:
        """With gradients only if they are cheap."""
        if self.problem.is_differentiable:
            return self.slopes(points, np.ones(len(points)))
        return Sample(points, self.values(points), None)

    def pair(self, first: Array, second: Array) -> tuple[Sample, Sample]:
        """Two samples, with one wait for both."""
        both, count = self.sample(np.hstack([first, second])), first.shape[1]
        return both.at(np.s_[:count]), both.at(np.s_[count:])

    def advance(
        self, transport: Transport, key: Array, chains: tuple[Array, Array], stride: int = 1
    ) -> Chunk:
        """Run a chain from each of some populations of positions, given with their values."""
        ones = np.ones(self.problem.dimension)
        state, untempered = transport.state(key, *chains), Tempering(ones[0], ones, ones)
        chunk = self.problem.advance(state, np.int32(stride), untempered, None)[0]
        self.cost += chunk.logdensity.size * stride + chunk.tally.extra_calls.sum()
        return chunk


def draws_at(chunk: Chunk, index: Array) -> tuple[Array, Array]:
    """Positions and their values."""
    return take((chunk.position, chunk.logdensity), index)
