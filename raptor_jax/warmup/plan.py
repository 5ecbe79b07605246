"""The whole warm-up: search, fit, weigh, tune, freeze."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.samplers.jumping import proposal_weights
from raptor_jax.samplers.state import State
from raptor_jax.warmup import rounds
from raptor_jax.warmup import tuning as tune
from raptor_jax.warmup.atlas import (
    padded,
    to_state,
)
from raptor_jax.warmup.fitting import fit
from raptor_jax.warmup.patching import patch
from raptor_jax.warmup.problem import Problem
from raptor_jax.warmup.search import Hints, climb_from, search
from raptor_jax.warmup.tails import flat_directions
from raptor_jax.warmup.weighing import propose, uncovered, weigh


class Notes(NamedTuple):
    """What warm-up learned that the result needs, besides the draws."""

    groups: Int[Array, " K"]
    """Each component's mode, named by one of its components."""
    proposal_ratios: Float[Array, " n"]
    """log p - log q at draws from q; NaN where a draw is to be skipped."""
    left_out: Array
    """The share of the mass in peaks that got no component."""
    is_exhausted: Array
    is_flat: Bool[Array, " d"]
    """The coordinates along which the density does not fall off."""
    cost: Array


class Frozen(NamedTuple):
    """A tuned sampler, with its chains at draws from the target."""

    state: State
    stride: Array
    notes: Notes


def warm_up(problem: Problem, key: Array, hints: Hints, num_chains: int) -> tuple[Frozen, bool]:
    """Also returns whether the sampler uses the gradient move."""
    xp = problem.xp
    keys = [streams.fold(key, index) for index in range(6)]
    findings = search(problem, keys[0], hints)
    atlas, engine, run, left_out = fit(problem, keys[1], findings)
    atlas, outliers = weigh(problem, atlas, run, keys[2])

    # Where p / q is largest, the mixture lacks mass, and a climb may lead to a missed mode.
    for attempt in range(0 if problem.is_traced or problem.effort < 0.5 else 2):
        known = findings.survey._replace(cost=atlas.cost)
        findings = findings._replace(survey=climb_from(problem, known, outliers, hints))
        atlas = atlas._replace(cost=findings.survey.cost)
        if findings.survey.num_found == known.num_found:
            break
        atlas, engine, run, left_out = fit(problem, streams.fold(keys[3], attempt), findings)
        atlas, outliers = weigh(problem, atlas, run, keys[2])

    if not problem.is_traced:
        atlas, size = patch(problem, atlas, run.draws, streams.fold(key, 7), engine.size)
        engine = engine._replace(size=size)

    # One round with jumps between modes sets the shares, and the steps between draws. Those
    # leave a correlation of about exp(-wanted); a density without a gradient is likely to be dear.
    stride, length = atlas.stride, 2 if problem.effort >= 0.5 else 1
    atlas, run = rounds.run_chains(problem, engine, atlas, keys[4], length, is_open=True)
    gain = tune.measured_gain(run.positions, stride)
    wanted = 2.4 if problem.is_differentiable else 1.5
    stride = tune.choose_stride(atlas.tuning, gain, wanted, problem.effort)

    mixture = atlas.components.mixture
    q = atlas.student(problem)._replace(
        mixture=mixture._replace(weights=proposal_weights(mixture.weights))
    )
    count = max(round(16384 * min(problem.effort, 1) ** 1.3), 256)
    ratios, _, _, cost = propose(problem, q, keys[5], count)
    left_out = xp.maximum(left_out, uncovered(problem, findings.survey.peaks, q, run.draws))
    is_flat, probes = flat_directions(problem, run.draws)
    groups = padded(atlas.components, engine.size).groups
    notes = Notes(
        groups, ratios, left_out, findings.is_exhausted, is_flat, atlas.cost + cost + probes
    )

    # The chains go on from where they are; any more start from earlier draws of the last round.
    index = np.arange(num_chains)
    chain = index * max(problem.population, num_chains) // num_chains % problem.population
    draw = -1 - index // problem.population % run.values.shape[1]
    atlas = atlas._replace(points=run.positions[chain, draw].T, values=run.values[chain, draw])
    state = to_state(problem, atlas, streams.fold(key, 6), engine.size, True)
    return Frozen(state, stride, notes), engine.has_gradient
