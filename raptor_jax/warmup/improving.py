"""One round's changes to the components: refit, regroup, prune and split."""

import numpy as np

from raptor_jax.base.backend import (
    Array,
    choose,
    divide,
    join,
    logsumexp,
    namespace,
    normalize,
    softmax,
)
from raptor_jax.mixture.factors import factorize
from raptor_jax.mixture.online import regularize
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.moves.accept import INDEPENDENT
from raptor_jax.warmup.atlas import (
    Atlas,
    Components,
    keep_components,
    spread_weights,
    with_weights,
)
from raptor_jax.warmup.grouping import group_components, group_sums
from raptor_jax.warmup.peaks import NEGLIGIBLE
from raptor_jax.warmup.problem import Problem
from raptor_jax.warmup.refit import Draws, refit
from raptor_jax.warmup.rounds import Engine, Run, deal
from raptor_jax.warmup.seeding import allocation
from raptor_jax.warmup.splitting import propose_splits

_GOOD_ENOUGH = 0.84  # an acceptance rate of independent draws that leaves little to gain
_LEAST_SHARE = 1e-6  # of its mode, for a component to be kept
_MOST_EXCESS = 3.0  # in log p / q, over the main component of the same mode
_SPLIT_GAIN = 0.01  # in mean log likelihood, times a low power of the component's share
_STRANDED = 0.03  # share of the draws
_SETTLED = 0.02  # divergence between two rounds' components


def improve(
    problem: Problem, engine: Engine, atlas: Atlas, run: Run, number: Array, may_split: Array
) -> tuple[Atlas, Array]:
    """Refit, regroup, prune and split, and deal the chains out again; also says if it settled."""
    xp, draws, old = problem.xp, run.draws, atlas.components
    is_present = old.mixture.weights > 0
    overlaps = problem.is_traced or len(set(old.groups.tolist())) < len(old.groups)
    emphasis = emphasis_of(old)
    q, moved = refit(
        atlas.student(problem), draws, emphasis, 3 if overlaps else 1, problem.space.lower.dtype
    )
    terms = q.terms(q.distances(draws.points))
    responsibilities = softmax(terms)
    shares = responsibilities * draws.weights[None] * emphasis[:, None]
    counts = shares.sum(1)
    groups = group_components(normalize(shares), draws.values)

    is_visited = counts >= 4
    log_masses = typical_ratios(draws.values - logsumexp(terms), shares)
    log_masses = limit_ratios(old, log_masses, is_visited)
    log_masses = xp.where(is_visited, log_masses + xp.log(q.mixture.weights), old.log_masses)
    best = shares.argmax(1)
    anchors = choose(is_visited, (draws.points.T[best], draws.values[best]), old[-2:])
    components = Components(q.mixture, log_masses, groups, old.steps, *anchors)

    masses = softmax(log_masses)
    group_masses = group_sums(groups, masses)
    within = divide(masses, group_masses)
    margin = xp.maximum(NEGLIGIBLE - 5 * number, NEGLIGIBLE / 2)
    # A component that started the round with chains, and lost them all, was not on any mass.
    is_deserted = ~is_visited & (old.mixture.weights * emphasis * problem.population >= 1.5)
    keep = is_present & ~is_deserted & (xp.log(group_masses) > -margin) & (within > _LEAST_SHARE)
    # A light component earns its place only by covering ground that the others do not.
    ownership = divide((shares * responsibilities).sum(1), counts)
    keep &= ~is_visited | (within > 0.03) | (ownership > 0.3)
    keep |= xp.arange(len(keep)) == xp.where(is_visited, log_masses, -np.inf).argmax()
    weights = normalize(xp.where(keep, allocation(xp.log(group_masses)) * within, 0))
    components = with_weights(components, weights)
    spread = spread_weights(weights, groups)
    atlas = deal(problem, atlas, components, spread, draws, shares, (number * 0.618 + 0.3) % 1)

    importance = within * xp.minimum(group_masses * 30, 1)
    tries, accepted = run.tally[:2, INDEPENDENT]
    is_good = accepted + 50 * run.acceptance > _GOOD_ENOUGH * (tries + 50)
    is_wanting = keep & (importance > 1e-4) & ~(is_good & (within > 0.4))
    may_split &= (keep.sum() < engine.size) & is_wanting.any()
    # Chains whose component is dropped may be stranded far from the others.
    is_stranding = xp.where(keep, 0, counts).sum() > _STRANDED * counts.sum()
    is_split = xp.zeros_like(keep)
    if problem.is_traced or may_split:
        worth = xp.where(is_wanting & may_split, importance**0.3, 0)
        q = q._replace(mixture=components.mixture)
        components, is_split = _split(
            problem, components, q, draws, shares, worth, engine.size - keep.sum()
        )
        keep = join(keep, is_split)
    components = keep_components(components, keep, engine.size)
    is_still = (importance * xp.where(is_present, moved, 0)).sum() / xp.maximum(importance.sum(), 1)
    is_settled = (is_still < _SETTLED * (1 + problem.dimension / 10)) & ~is_split.any()
    is_settled &= ~is_stranding
    return atlas._replace(components=components, freedom=q.freedom), is_settled


def emphasis_of(components: Components) -> Array:
    """How many times its weight each component's share of the chains is."""
    weights = components.mixture.weights
    raised = divide(spread_weights(weights, components.groups), weights)
    return namespace(weights).where(weights > 0, raised, 1)


def typical_ratios(ratios: Array, shares: Array) -> Array:
    """Each component's usual log p - log q: with its log weight, a rough log of its mass.

    It is a clipped mean, so that neither chains in transit nor chains stuck in a tail can sway it.
    """
    xp = namespace(ratios, shares)
    ratios, weights = ratios[::3], normalize(shares[:, ::3].T).T
    typical = xp.full_like(shares[:, 0], xp.median(ratios))
    for limit in 20, 10, 5, 3:
        typical += (weights * xp.clip(ratios[None] - typical[:, None], -limit, limit)).sum(1)
    return typical


def limit_ratios(components: Components, ratios: Array, is_visited: Array) -> Array:
    """Hold each typical ratio to a margin above that of its mode's main component.

    A component that fits its draws badly has a high ratio without having the mass. Taken at its
    word, it would crowd out the good components of its mode.
    """
    xp, groups = namespace(components, ratios), components.groups
    is_peer = (groups[:, None] == groups[None]) & is_visited[None]
    main = xp.where(is_peer, components.mixture.weights[None], -1).argmax(1)
    return xp.minimum(ratios, ratios[main] + _MOST_EXCESS)


def _split(
    problem: Problem,
    components: Components,
    q: StudentMixture,
    draws: Draws,
    shares: Array,
    importance: Array,
    room: Array,
) -> tuple[Components, Array]:
    """Twice the rows: each component or its first half, then the second halves; and which split."""
    xp = problem.xp
    *halves, gains, errors = propose_splits(q, draws, shares)
    # A mode that is known not to be Gaussian gets the benefit of the doubt.
    is_alone = group_sums(components.groups, (q.mixture.weights > 0).astype(gains.dtype)) < 2
    gains -= xp.where(is_alone, 2.5 * errors, errors)
    children = []
    for half in halves:
        covariances = regularize(half.covariances, problem.space.lower.dtype)
        gains = xp.where(xp.isfinite(factorize(covariances).log_scales), gains, 0)
        share = divide(half.weights, components.mixture.weights)
        child = components._replace(
            mixture=half._replace(covariances=covariances),
            log_masses=components.log_masses + xp.log(share),
        )
        children.append(child)
    worth = gains * importance
    is_split = (worth > _SPLIT_GAIN) & (xp.argsort(xp.argsort(-worth)) < room)
    first, second = (choose(is_split, child, components) for child in children)
    return join(first, second), is_split
