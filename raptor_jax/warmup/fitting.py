"""From the search's peaks to a settled mixture, round by round."""

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, normalize, softmax, while_loop
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.moves.accept import GRADIENT, NUM_MOVES
from raptor_jax.moves.geometry import usable_freedom
from raptor_jax.samplers.jumping import first_tuning
from raptor_jax.samplers.sampler import first_state
from raptor_jax.samplers.state import State
from raptor_jax.warmup import rounds
from raptor_jax.warmup.atlas import Atlas, choose_size, is_crowded, with_weights
from raptor_jax.warmup.grouping import group_sums
from raptor_jax.warmup.improving import improve
from raptor_jax.warmup.problem import Problem
from raptor_jax.warmup.rounds import Engine, Run
from raptor_jax.warmup.search import Findings
from raptor_jax.warmup.seeding import seed

_GRADIENT_DIMENSION = 16  # from here up, the gradient move is compiled in from the start
_LOW_DIMENSION = 6  # up to here, a walk crosses a mode for less than a trajectory costs
_POOR_FIT = 0.3  # below this acceptance of independent draws, it is added in fewer dimensions too
_FAIR_FIT = 0.6  # above it, the late splits are left out: patches do their work for less
_CROWD_FREEDOM = 8


def likely_state(problem: Problem, key: Array) -> tuple[State, bool]:
    """A state of the shapes that a target with few modes gets, and whether it uses gradients."""
    size, d, count = choose_size(problem, 1), problem.dimension, problem.population
    mixture = Mixture(np.ones(size), np.zeros((size, d)), np.tile(np.eye(d), (size, 1, 1)))
    tuning = first_tuning(size, d, float)._replace(periods=problem.periods)
    state = first_state(key, np.zeros((count, d)), np.zeros(count), mixture, np.eye(d), tuning)
    return state, _starts_with_gradient(problem)


def _starts_with_gradient(problem: Problem) -> bool:
    # A traced warm-up cannot add the move later.
    threshold = _GRADIENT_DIMENSION // 2 if problem.is_traced else _GRADIENT_DIMENSION
    return problem.is_differentiable and problem.dimension >= threshold


def fit(problem: Problem, key: Array, findings: Findings) -> tuple[Atlas, Engine, Run, Array]:
    """Rounds until the components settle; also returns the last run, and the mass left out."""
    xp = problem.xp
    atlas, size, left_out = seed(problem, key, findings)
    engine = Engine(size, _starts_with_gradient(problem))
    length = rounds.num_chunks(problem, len(atlas.components.groups))
    max_rounds = max(round(10 * problem.effort**0.3), 4)

    def fit_from(atlas: Atlas, engine: Engine, key: Array) -> tuple[Atlas, Run]:
        if engine.has_gradient:
            extra = 0.25 * (np.arange(NUM_MOVES) == GRADIENT).astype(problem.dtype)
            atlas = atlas._replace(shares=normalize(atlas.shares + extra))

        def fit_round(carry: tuple) -> tuple:
            atlas, _, number, calm = carry
            round_key = streams.fold(key, number + 1)
            atlas, run = rounds.run_chains(problem, engine, atlas, round_key, length, False)
            is_late = (number >= 0.6 * max_rounds) & (run.acceptance > _FAIR_FIT)
            may_split = (number < max_rounds - 2) & ~(is_late & (not problem.is_traced))
            atlas, is_settled = improve(problem, engine, atlas, run, number, may_split)
            # A mode of several components may pass up a split by chance, so it must settle twice.
            groups, weights = atlas.components.groups, atlas.components.mixture.weights
            is_simple = ((weights == 0) | (weights > 0.3 * group_sums(groups, weights))).all()
            calm = xp.where(is_settled & (number >= 1), calm + 1 + (is_simple | ~may_split), 0)
            return atlas, run, number + 1, calm

        shape = problem.population, length * rounds.CHUNK
        shapes = (*shape, problem.dimension), shape, shape, (3, NUM_MOVES, size)
        run = Run(*(xp.zeros(shape, problem.dtype) for shape in shapes))
        start = atlas, run, xp.asarray(0), xp.asarray(0)
        return while_loop(lambda c: (c[3] < 2) & (c[2] < max_rounds), fit_round, start)[:2]

    if is_crowded(problem, atlas):
        # Refitting would be slow and only add noise, so peaks that serve well are left as they are.
        trial, run = _run_unfitted(problem, engine, atlas, streams.fold(key, 2000), length)
        if run.acceptance > _POOR_FIT:
            return trial, engine, run, left_out
        atlas = atlas._replace(cost=trial.cost)

    atlas, run = fit_from(atlas, engine, key)
    may_add = not problem.is_traced and problem.is_differentiable and not engine.has_gradient
    is_worth_it = problem.effort >= 0.5 and problem.dimension > _LOW_DIMENSION
    if may_add and is_worth_it and run.acceptance < _POOR_FIT:
        engine = engine._replace(has_gradient=True)
        atlas, run = fit_from(atlas, engine, streams.fold(key, 1000))
    return atlas, engine, run, left_out


def _run_unfitted(
    problem: Problem, engine: Engine, atlas: Atlas, key: Array, length: int
) -> tuple[Atlas, Run]:
    """Jump between the peaks by their rough masses, with tails heavy enough to hide some skew."""
    components = with_weights(atlas.components, softmax(atlas.components.log_masses))
    freedom = usable_freedom(np.float64(_CROWD_FREEDOM), problem.dimension)
    atlas = atlas._replace(components=components, freedom=freedom)
    return rounds.run_chains(problem, engine, atlas, key, length, True)
