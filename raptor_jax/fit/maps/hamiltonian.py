"""Hamiltonian chains for burn-in, stepped from the host. They turn as those of `moves.flow` do.

Burn-in tries maps of many shapes, and the frozen sampler would be compiled anew for each. These
chains need only the program that gives gradients, and they keep those for the fit.
"""

import numpy as np
from jaxtyping import Float

from raptor_jax.approximation.protocol import Chart
from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.fit.maps.work import Sample, Work


def transition(
    work: Work, key: Array, chart: Chart, chains: Sample, steps: Float[Array, " n"], length: int
) -> tuple[Sample, Float[Array, " n"]]:
    """One trajectory of each chain, through the chart; also returns the chances of acceptance."""
    normals, ends = chart.pull(chains.points), [chains]
    noise = streams.uniform(key, (len(normals) + 1, len(steps)), np.float64)
    momenta = streams.to_normal(noise[1:])

    def energy(normals: Array, momenta: Array) -> Array:
        return (normals**2 + momenta**2).sum(0) / 2 + chart.push(normals)[1] - ends[-1].values

    def gradient_fn(points: Array) -> Array:
        # A chain that has diverged waits at its start, where the density is cheap and quiet.
        ends[-1] = work.sample(np.where(is_lost, chains.points, points))
        return ends[-1].gradients

    before, is_lost = energy(normals, momenta), np.zeros(len(steps), bool)
    force, cosine, sine = (
        chart.misfit(normals, lambda _: chains.gradients),
        np.cos(steps),
        np.sin(steps),
    )
    most = _DIVERGED + (momenta**2 + normals**2 + (steps * force) ** 2 * length**2).sum(0)
    for _ in range(length):
        momenta = momenta + steps / 2 * force
        is_lost |= ~((momenta**2).sum(0) < most)
        normals, momenta = cosine * normals + sine * momenta, cosine * momenta - sine * normals
        force = chart.misfit(normals, gradient_fn)
        momenta = momenta + steps / 2 * force
    chances = np.nan_to_num(np.exp(np.minimum(before - energy(normals, momenta), 0))) * ~is_lost
    pairs = zip(ends[-1], chains, strict=True)
    return Sample._make(np.where(noise[0] < chances, new, old) for new, old in pairs), chances


_DIVERGED = 1e3  # in squared momentum, beyond what the first force could give
