"""The modes of p, as groups of an approximation's components. Those only say where to look."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.approximation.protocol import Approximation
from raptor_jax.base.backend import Array, namespace, normalize
from raptor_jax.fit.labelling import heights
from raptor_jax.fit.labelling.borders import place_borders
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.weighted import Weighted
from raptor_jax.method.persistence import join_components, without_tips
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.moves.geometry import argmax


class Partition(NamedTuple):
    """A point is in the mode of the component with the highest responsibility times its vote."""

    groups: Int[Array, " K"]
    """Each component's mode, named by one of its components."""
    votes: Float[Array, " K"]

    @classmethod
    def single(cls, size: int) -> "Partition":
        return cls(np.zeros(size, np.int32), np.ones(size, np.float32))

    def mode_of(self, responsibilities: Float[Array, "K n"]) -> Int[Array, " n"]:
        """From the responsibilities under the mixture move's q, up to a factor for each point."""
        groups = namespace(self, responsibilities).asarray(self.groups)
        return groups[argmax(self.votes[:, None] * responsibilities)]


def find_modes(
    q: Approximation, sample: Weighted, problem: Problem | None = None, log_z: Array = None
) -> tuple[Partition, Array]:
    """The partition, and the calls made.

    `problem` is for climbs, which need a mixture's scales. With `log_z` they find the heights of
    p, and without, the draws do. They place the borders in either case.
    """
    responsibilities, cost = q.responsibilities(sample.points), 0
    overlaps = (responsibilities * sample.weights[None]) @ responsibilities.T
    tops = q.mixture.means.T if isinstance(q, StudentMixture) else None
    if problem is None or log_z is None:
        peaks, passes = heights.from_draws(responsibilities, sample, overlaps)
    else:
        assert isinstance(q, StudentMixture)
        ends, cost = heights.climbed_peaks(problem, q, log_z, sample, responsibilities)
        (passes, calls), (tops, peaks, *_) = (
            heights.climbed_passes(problem, q, ends, overlaps),
            ends,
        )
        cost += calls
    # A light component that spans a valley shares a little with both sides, and joins neither.
    claims = normalize(responsibilities**2)
    blends = (claims * sample.weights[None]) @ claims.T
    groups = without_tips(join_components(peaks, passes, blends), overlaps)
    if problem is None or not isinstance(q, StudentMixture):
        return Partition(groups, np.ones(len(groups))), cost
    votes, calls = place_borders(problem, q, groups, tops, sample, responsibilities)
    return Partition(groups, votes), cost + calls
