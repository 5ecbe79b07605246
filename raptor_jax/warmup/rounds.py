"""Running the chains for a round of warm-up, and dealing them out for the next.

While components are fitted, chains jump only within their own mode, and are dealt out nearly
evenly, so that a small or badly fitted mode cannot lose its chains before it is learned.
"""

import math
from typing import NamedTuple

import numpy as np

from raptor_jax.base.backend import (
    Array,
    divide,
    join,
    scan,
)
from raptor_jax.moves.accept import GRADIENT, INDEPENDENT
from raptor_jax.samplers.frozen import CHUNK
from raptor_jax.warmup import tuning as tune
from raptor_jax.warmup.atlas import (
    Atlas,
    Components,
    to_state,
)
from raptor_jax.warmup.grouping import group_sums
from raptor_jax.warmup.problem import Problem, resample
from raptor_jax.warmup.refit import Draws


class Engine(NamedTuple):
    """The choices that need a program of their own."""

    size: int
    has_gradient: bool


class Run(NamedTuple):
    """A round's draws, and how the moves fared."""

    positions: Array
    """Of shape (chain, draw, d)."""
    values: Array
    weights: Array
    tally: Array

    @property
    def draws(self) -> Draws:
        chains = np.argsort(np.arange(len(self.values)) % 2, kind="stable")
        points = self.positions[chains].reshape(-1, self.positions.shape[-1]).T
        return Draws(
            points.copy(), self.values[chains].reshape(-1), self.weights[chains].reshape(-1)
        )

    @property
    def acceptance(self) -> Array:
        """Of independent draws."""
        return divide(self.tally[1, INDEPENDENT].sum(), self.tally[0, INDEPENDENT].sum())


def num_chunks(problem: Problem, count: int) -> int:
    """The length of a round: enough draws for `count` covariances."""
    wanted = count * (64 + problem.dimension**2) * 2 * min(problem.effort, 4)
    return min(max(math.ceil(wanted / (CHUNK * problem.population)), 3), 12)


def run_chains(
    problem: Problem, engine: Engine, atlas: Atlas, key: Array, length: int, is_open: bool
) -> tuple[Atlas, Run]:
    """Run `length` chunks, tuning the steps after each and the shares at the end."""
    xp, components = problem.xp, atlas.components
    size, weights = len(components.groups), components.mixture.weights

    def run_chunk(carry: tuple[Atlas, Array]) -> tuple[tuple[Atlas, Array], Run]:
        atlas, iteration = carry
        state = to_state(problem, atlas, key, engine.size, is_open)._replace(iteration=iteration)
        state, chunk = problem.advance(state, atlas.stride, engine.has_gradient)
        tally = tune.tally_moves(chunk.attempts, size, problem.dimension)
        extra = (tune.move_costs(atlas.tuning)[GRADIENT] - 1) * chunk.tally.num_gradient_moves.sum()
        cost = atlas.cost + CHUNK * atlas.stride * problem.population + extra
        atlas = atlas._replace(points=state.position.T, values=state.logdensity, cost=cost)
        atlas = atlas.tuned(tune.tune_steps(atlas.tuning, tally, weights))
        return (atlas, state.iteration), Run(chunk.position, chunk.logdensity, chunk.tilt, tally)

    (atlas, _), runs = scan(run_chunk, (atlas, xp.zeros(2, np.uint32)), length)
    positions, values, tilts = (
        xp.moveaxis(part, 0, 1).reshape(problem.population, -1, *part.shape[3:])
        for part in runs[:3]
    )
    run = Run(positions, values, tilts, runs.tally.sum(0))
    reach = weights if is_open else divide(weights, group_sums(components.groups, weights))
    tuning, gain = tune.share_moves(atlas.tuning, run.tally, reach, engine.has_gradient)
    stride = tune.choose_stride(tuning, gain, 2, min(problem.effort, 1) / 2)
    return atlas.tuned(tuning)._replace(stride=stride), run


def deal(
    problem: Problem,
    atlas: Atlas,
    components: Components,
    weights: Array,
    draws: Draws,
    shares: Array,
    offset: Array,
) -> Atlas:
    """Restart the chains at recent draws, with each component's share given by `weights`."""
    xp = problem.xp
    length = shares.shape[1] // problem.population
    is_recent = np.arange(shares.shape[1]) % length >= length - CHUNK // 2
    recent = shares[:, is_recent]
    counts = recent.sum(1)
    has_draws = counts >= 1
    chances = xp.where(has_draws, divide(weights, counts), 0) @ recent
    chances = join(chances, xp.where(has_draws, 0, weights))
    # In order of component, so that each one's chains fall evenly into the two halves of a round.
    order = xp.argsort(join(recent.argmax(0), xp.arange(len(weights))), stable=True)
    index = order[resample(chances[order], problem.population, offset)]
    points = join(draws.points.T[is_recent], components.anchors)[index].T
    values = join(draws.values[is_recent], components.anchor_values)[index]
    return atlas._replace(points=points, values=values)
