"""Hamiltonian chains for burn-in, stepped from the host. They turn as those of `moves.flow` do.

Burn-in tries maps of many shapes, and the frozen sampler would be compiled anew for each. These
chains need only the program that gives gradients, and they keep those for the fit.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from raptor_jax.approximation.protocol import Chart
from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.fit.maps.work import Sample, Work
from raptor_jax.fit.problem import Problem

_DIVERGED = 1e3  # in squared momentum, beyond what the first force could give


class _Phase(NamedTuple):
    normals: Float[Array, "d n"]
    momenta: Float[Array, "d n"]
    force: Float[Array, "d n"]
    end: Sample
    is_lost: Bool[Array, " n"]


def transition(
    work: Work, key: Array, chart: Chart, chains: Sample, steps: Float[Array, " n"], length: int
) -> tuple[Sample, Float[Array, " n"]]:
    """One trajectory of each chain, through the chart; also returns the chances of acceptance."""
    normals = chart.pull(chains.points)
    noise = streams.uniform(key, (len(normals) + 1, len(steps)), np.float64)
    momenta, force = streams.to_normal(noise[1:]), chart.misfit(normals, lambda _: chains.gradients)

    def energy(phase: _Phase) -> Array:
        squares = (phase.normals**2 + phase.momenta**2).sum(0)
        return squares / 2 + chart.push(phase.normals)[1] - phase.end.values

    most = _DIVERGED + (momenta**2 + normals**2 + (steps * force) ** 2 * length**2).sum(0)
    first = _Phase(normals, momenta, force, chains, np.zeros(len(steps), bool))
    given = chart, chains.points, steps[None], most
    last: _Phase = work.paid(work.problem.steps(length, _leapfrog, given, first))
    last = last._replace(end=last.end._replace(values=work.cut(*last.end[:2])))
    chances = np.nan_to_num(np.exp(np.minimum(energy(first) - energy(last), 0))) * ~last.is_lost
    pairs = zip(last.end, chains, strict=True)
    return Sample._make(np.where(noise[0] < chances, new, old) for new, old in pairs), chances


def _leapfrog(problem: Problem, given: tuple, _: Array, phase: _Phase) -> tuple[_Phase, int]:
    xp, (chart, starts, steps, most), ends = problem.xp, given, list[Sample]()

    def gradient_fn(points: Array) -> Array:
        # A chain that has diverged waits at its start, where the density is cheap and quiet.
        points = xp.where(is_lost[None], starts, points)
        ends.append(Sample(points, *problem.slopes(points, xp.ones_like(points))[:2]))
        return ends[0].gradients

    normals, momenta = phase.normals, phase.momenta + steps / 2 * phase.force
    is_lost = phase.is_lost | ~((momenta**2).sum(0) < most)
    cosine, sine = xp.cos(steps), xp.sin(steps)
    normals, momenta = cosine * normals + sine * momenta, cosine * momenta - sine * normals
    force = chart.misfit(normals, gradient_fn)
    calls = problem.calls_for(starts) * problem.gradient_cost
    return _Phase(normals, momenta + steps / 2 * force, force, ends[0], is_lost), calls
