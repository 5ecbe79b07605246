"""A warm start: carry the old fit over, search a little, and keep its tuning and its labels.

As `fit.mixture.plan`, it runs on the host and under `jax.jit`.
"""

import dataclasses

import numpy as np

from raptor_jax.approximation.maps import Maps
from raptor_jax.approximation.protocol import Approximation
from raptor_jax.base import streams
from raptor_jax.base.backend import Array, resample, softmax, take
from raptor_jax.fit import settings
from raptor_jax.fit.annealing import Tempering
from raptor_jax.fit.labelling.modes import Partition
from raptor_jax.fit.maps.freezing import with_flows
from raptor_jax.fit.maps.straightening import inner, outer
from raptor_jax.fit.maps.views import preconditioned
from raptor_jax.fit.maps.work import Work
from raptor_jax.fit.mixture.exploring import propose
from raptor_jax.fit.mixture.state import Components, Fit, Particles, padded_rows, to_state
from raptor_jax.fit.outcome import CARRIED, STALE, Frozen
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.curvature import conditional_scales
from raptor_jax.fit.search.starts import climbing_starts
from raptor_jax.fit.tuning import Moves
from raptor_jax.fit.warm.carrying import Carried, carry, moved_maps, moved_mixture, serves
from raptor_jax.fit.warm.earlier import Anchors, WarmStart
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.samplers.jumping import proposal_of, proposal_weights
from raptor_jax.samplers.state import State
from raptor_jax.samplers.transported import transport_of


def refit(problem: Problem, key: Array, warm: WarmStart, num_chains: int) -> Frozen:
    """Its notes say whether the old fit served. If not, only its cost counts."""
    xp, (_, anchors, mixture, old) = problem.xp, warm
    assert anchors is not None and old is not None
    keys, transport = streams.split(key, 3 + settings.WARM_ROUNDS), transport_of(old.state)

    # 1. Move each mode's draws to the new density, and its components with them.
    layers = transport.maps.shared_layers if transport else ()
    is_diagonal = transport is not None and transport.maps.roots is None
    carried, cost = carry(problem, anchors, layers, is_diagonal)
    is_served = serves(anchors, carried, problem.periods)
    if not is_served:
        return old._replace(cost=cost).noting(warmth=np.int32(STALE))
    chains = _dealt(anchors, carried, num_chains)
    q: Maps | StudentMixture
    if transport is None:
        assert mixture is not None
        mixture = moved_mixture(mixture, anchors, carried, problem.periods)
        state, partition = _with_mixture(problem, keys[0], old, mixture, chains)
        q = proposal_of(state)
    else:
        maps, partition = moved_maps(transport.maps, anchors, carried), old.partition
        state = transport._replace(maps=maps).state(keys[0], *chains)
        q = maps._replace(weights=proposal_weights(maps.weights))

    # 2. Draws from q, for bridge sampling.
    ratios, calls = _proposal_ratios(problem, keys[1], q)
    frozen = Frozen(state, old.stride, partition, ratios, old.notes, cost + calls)
    if old.chain_ratios is not None:
        frozen = with_flows(work := Work(problem.thrifty()), keys[2], frozen)
        frozen = frozen._replace(cost=frozen.cost + work.cost)

    # 3. A short search for mass that the old fit never had.
    allowance = settings.WARM_SHARE * old.cost - frozen.cost
    has_new, climbs, calls = _searched(problem, keys[3:], q, warm, carried, chains, allowance)
    warmth = xp.where(is_served & ~has_new, CARRIED, STALE).astype(np.int32)
    counts = dict.fromkeys(["num_climbs", "num_dry", "num_independent"], climbs)
    frozen = frozen.noting(**counts, warmth=warmth, is_late=np.False_)
    return frozen._replace(cost=frozen.cost + calls)


def _dealt(anchors: Anchors, carried: Carried, count: int) -> Particles:
    """By their importance weights, evened out where a few would take all."""
    evened = carried.changes / (1 + carried.variances[:, None]) ** 0.5
    chances = softmax(evened.T).T * carried.weights(anchors)[:, None]
    points = carried.points.mT.reshape(chances.size, -1)
    return take(Particles(points, carried.values.reshape(-1)), resample(chances.reshape(-1), count))


def _with_mixture(
    problem: Problem, key: Array, old: Frozen, mixture: Mixture, chains: Particles
) -> tuple[State, Partition]:
    xp, tuning = problem.xp, old.state.adaptation.tuning
    steps = xp.stack([tuning.walk_scales[:-1], tuning.local_steps, tuning.gradient_steps], 1)
    moves, ones = Moves(tuning.shares, tuning.num_leapfrogs, old.stride), 0 * mixture.means[0] + 1
    untempered = Tempering(ones[0], ones, ones)
    fit = Fit(
        Components(*mixture, steps), tuning.freedom, moves, chains, untempered, ones[0], ones[0]
    )
    sizes = dataclasses.replace(problem.sizes, num_components=len(mixture.weights))
    problem = dataclasses.replace(problem, sizes=sizes)
    partition = take(old.partition, padded_rows(problem, mixture.weights))
    return to_state(problem, fit, key, is_flattened=False), partition


def _proposal_ratios(problem: Problem, key: Array, q: Maps | StudentMixture) -> tuple[Array, int]:
    """As `Frozen` has them, and the calls made."""
    xp, count = problem.xp, round(settings.WARM_EVIDENCE * problem.sizes.evidence_draws)
    if isinstance(q, StudentMixture):
        points, is_drawn, is_inside = propose(problem, q, key, count)
        log_q = xp.where(is_drawn, q.logdensity(points), np.nan)
    else:
        offset = streams.uniform(streams.fold(key, 0), (1,), problem.dtype)[0]
        owners = resample(q.weights, count, offset).astype(np.int32)
        normals = streams.normal(streams.fold(key, 1), (problem.dimension, count), problem.dtype)
        points, log_q = q.chart(owners).push(normals)
        log_q = xp.where(xp.isfinite(log_q), log_q, 0) + xp.log(q.weights)[owners]
        is_inside = (q.regions(points) == owners) & (q.window is None or q.window.holds(points))
    values, calls = problem.values(points)
    return xp.where(is_inside, values, -np.inf) - log_q, calls


def _searched(
    problem: Problem,
    keys: Array,
    q: Approximation,
    warm: WarmStart,
    carried: Carried,
    chains: Particles,
    allowance: Array,
) -> tuple[Array, Array, Array]:
    """Whether a climb ends as high as the draws, where q is far thinner; the climbs; the calls."""
    assert warm.anchors is not None
    xp, width, heaviest = problem.xp, problem.population, carried.weights(warm.anchors).argmax()
    scales = conditional_scales(warm.anchors.inverses @ carried.affine.inverses)[heaviest]
    lightest = warm.starts[:, -width // 4 :]
    points, values, log_q = chains.positions.T, chains.values, q.logdensity(chains.positions.T)
    usual, log_z = (values - log_q).max(), (values - log_q).mean()
    if isinstance(q, Maps):
        # As in a full search: within any funnel, whose neck is high and holds no mass.
        values = values + outer(q, inner(q, points))[1]
        first = q.weights.argmax()
        problem = preconditioned(problem, q.alone(first), log_z + xp.log(q.weights[first]))
        q = q._replace(conditional=None)
    floor = values.mean() + np.log(settings.LEAST_LOSS)

    # The user's starts, and the lightest components, whose modes may have had no draws to carry.
    own = problem.hints.starts[:, : problem.hints.starts.shape[1] - problem.num_drawn]
    given = xp.concatenate([own, lightest], 1)
    has_new, num_climbs, cost = xp.zeros((), bool), 0, 0
    for key in keys:
        count = -(-(len(given.T) + width // 2) // width) * width - len(given.T)
        wide = climbing_starts(problem, key, count)
        starts, given = xp.concatenate([given, wide], 1), given[:, :0]
        ends, calls = problem.climbs(starts, xp.broadcast_to(scales[:, None], starts.shape))
        is_missed = ends.values - q.logdensity(ends.points) > usual + settings.UNSEEN
        has_new |= (ends.is_converged & is_missed & (ends.values > floor)).any()
        num_climbs, cost = num_climbs + count, cost + calls
        if has_new or cost + calls > allowance:
            break
    return has_new, np.int32(num_climbs), cost
