"""The whole warm-up: search, fit, weigh, tune, freeze."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, join, logsumexp, normalize, one_hot, softmax, while_loop
from raptor_jax.mixture.bridge import Ratios, bridge
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.moves.accept import GRADIENT, NUM_MOVES
from raptor_jax.samplers.jumping import first_tuning, proposal_weights
from raptor_jax.samplers.sampler import first_state
from raptor_jax.samplers.state import State
from raptor_jax.warmup import rounds
from raptor_jax.warmup import tuning as tune
from raptor_jax.warmup.atlas import (
    Atlas,
    choose_size,
    keep_components,
    padded,
    to_state,
    with_weights,
)
from raptor_jax.warmup.curvature import Peaks
from raptor_jax.warmup.grouping import group_components, group_sums, join_slopes
from raptor_jax.warmup.problem import Problem, resample
from raptor_jax.warmup.refit import Draws
from raptor_jax.warmup.rounds import Engine, Run
from raptor_jax.warmup.search import Findings, Hints, climb_from, search
from raptor_jax.warmup.seeding import seed
from raptor_jax.warmup.tails import flat_directions

_GRADIENT_DIMENSION = 16  # from here up, the gradient move is compiled in from the start
_LOW_DIMENSION = 6  # up to here, a walk crosses a mode for less than a trajectory costs
_POOR_FIT = 0.3  # below this acceptance of independent draws, it is added in fewer dimensions too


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
    atlas, engine, run, left_out = _fit(problem, keys[1], findings)
    atlas, outliers = _weigh(problem, atlas, run, keys[2])

    # Where p / q is largest, the mixture lacks mass, and a climb may lead to a missed mode.
    for attempt in range(0 if problem.is_traced or problem.effort < 0.5 else 2):
        known = findings.survey._replace(cost=atlas.cost)
        findings = findings._replace(survey=climb_from(problem, known, outliers, hints))
        atlas = atlas._replace(cost=findings.survey.cost)
        if findings.survey.num_found == known.num_found:
            break
        atlas, engine, run, left_out = _fit(problem, streams.fold(keys[3], attempt), findings)
        atlas, outliers = _weigh(problem, atlas, run, keys[2])

    stride = atlas.stride
    atlas, run = rounds.run_chains(
        problem, engine, atlas, keys[4], 2 - (problem.effort < 0.5), True
    )
    gain = tune.measured_gain(run.positions, stride)
    stride = tune.choose_stride(
        atlas.tuning, gain, 2.4 if problem.is_differentiable else 1.5, problem.effort
    )

    mixture = atlas.components.mixture
    q = atlas.student(problem)._replace(
        mixture=mixture._replace(weights=proposal_weights(mixture.weights))
    )
    count = max(round(16384 * min(problem.effort, 1) ** 1.3), 256)
    ratios, _, _, cost = _propose(problem, q, keys[5], count)
    left_out = xp.maximum(left_out, _uncovered(problem, findings.survey.peaks, q, run.draws))
    is_flat, probes = flat_directions(problem, run.draws)
    groups = padded(atlas.components, engine.size).groups
    notes = Notes(
        groups, ratios, left_out, findings.is_exhausted, is_flat, atlas.cost + cost + probes
    )

    # The chains go on from where they are; any more start from earlier draws of the last round.
    index = np.arange(num_chains)
    chain = index * max(problem.population // num_chains, 1) % problem.population
    draw = -1 - index // problem.population % run.values.shape[1]
    atlas = atlas._replace(points=run.positions[chain, draw].T, values=run.values[chain, draw])
    state = to_state(problem, atlas, streams.fold(key, 6), engine.size, True)
    return Frozen(state, stride, notes), engine.has_gradient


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


def _fit(problem: Problem, key: Array, findings: Findings) -> tuple[Atlas, Engine, Run, Array]:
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
            may_split = number < max_rounds - 2
            atlas, is_settled = rounds.improve(problem, engine, atlas, run, number, may_split)
            # A mode of several components may pass up a split by chance, so it must settle twice.
            groups, weights = atlas.components.groups, atlas.components.mixture.weights
            is_simple = ((weights == 0) | (weights > 0.3 * group_sums(groups, weights))).all()
            calm = xp.where(is_settled & (number >= 1), calm + 1 + is_simple, 0)
            return atlas, run, number + 1, calm

        shape = problem.population, length * rounds.CHUNK
        shapes = (*shape, problem.dimension), shape, shape, (3, NUM_MOVES, size)
        run = Run(*(xp.zeros(shape, problem.dtype) for shape in shapes))
        start = atlas, run, xp.asarray(0), xp.asarray(0)
        return while_loop(lambda c: (c[3] < 2) & (c[2] < max_rounds), fit_round, start)[:2]

    atlas, run = fit_from(atlas, engine, key)
    may_add = not problem.is_traced and problem.is_differentiable and not engine.has_gradient
    is_worth_it = problem.effort >= 0.5 and problem.dimension > _LOW_DIMENSION
    if may_add and is_worth_it and run.acceptance < _POOR_FIT:
        engine = engine._replace(has_gradient=True)
        atlas, run = fit_from(atlas, engine, streams.fold(key, 1000))
    return atlas, engine, run, left_out


def _weigh(problem: Problem, atlas: Atlas, run: Run, key: Array) -> tuple[Atlas, Array]:
    """Give the modes their true weights, and their share of the chains.

    Also returns a population of the points where the mixture falls furthest short.
    """
    xp, draws, q = problem.xp, run.draws, atlas.student(problem)
    components, weights = atlas.components, q.mixture.weights
    terms = q.terms(q.distances(draws.points))
    shares = softmax(terms) * draws.weights[None]
    emphasized = shares * rounds.emphasis_of(components)[:, None]
    groups = group_components(normalize(emphasized), draws.values)
    count = max(round(4096 * min(problem.effort, 1)), 256)
    ratios, labels, points, cost = _propose(problem, q, key, count)

    members = one_hot(groups, len(groups), problem.dtype)
    if not problem.is_traced:
        members = members[members.any(1)]
    chain_ratios = draws.values - logsumexp(terms)
    is_drawn = ~xp.isnan(ratios)
    ratios = xp.where(is_drawn, ratios, -np.inf)
    sparse = slice(None, None, 2)
    log_z = members.T @ bridge(
        Ratios(chain_ratios[sparse], members @ shares[:, sparse]),
        Ratios(ratios, xp.where(is_drawn[None], members[:, labels], 0)),
    )
    is_visited = group_sums(groups, emphasized.sum(1)) >= 4
    log_masses = xp.where(is_visited, log_z + xp.log(weights), components.log_masses)
    masses = softmax(xp.where(weights > 0, log_masses, -np.inf))
    groups, calls = join_slopes(problem, q, groups, emphasized, draws.values)
    components = with_weights(components._replace(groups=groups), masses)
    atlas = rounds.deal(
        problem,
        atlas,
        components,
        masses,
        draws,
        emphasized,
        streams.uniform(key, (1,), problem.dtype)[0],
    )
    components = keep_components(components, group_sums(groups, masses) > 1e-5, len(groups))

    excess = join(chain_ratios - log_z[shares.argmax(0)], ratios - log_z[labels])
    outliers = join(draws.points.T, points.T)[xp.argsort(-excess)[: 4 * problem.population : 4]].T
    return atlas._replace(components=components, cost=atlas.cost + cost + calls), outliers


def _uncovered(problem: Problem, peaks: Peaks, q: StudentMixture, draws: Draws) -> Array:
    """The share of the mass in firm peaks that q all but misses."""
    xp = problem.xp
    log_z = xp.median(draws.values[::16] - q.logdensity(draws.points[:, ::16]))
    excess = peaks.values - q.logdensity(peaks.points.T) - log_z
    is_missed = peaks.is_firm & (excess > 10 + problem.dimension / 2)
    return 1 - softmax(join(log_z[None], xp.where(is_missed, peaks.log_masses, -np.inf)))[0]


def _propose(problem: Problem, q: StudentMixture, key: Array, count: int) -> tuple:
    """Draws from q: log ratios as in `Notes`, components, positions, and the calls made."""
    xp = problem.xp
    offset = streams.uniform(streams.fold(key, 0), (1,), problem.dtype)[0]
    labels = resample(q.mixture.weights, count, offset)
    points, is_drawn, is_inside = q.draw(streams.fold(key, 1), labels)
    values, cost = problem.values(points)
    ratios = xp.where(is_inside, values - q.logdensity(points), -np.inf)
    return xp.where(is_drawn, ratios, np.nan), labels, points, cost
