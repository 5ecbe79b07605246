"""The whole method: reach the mass, search for more, and fit the family that serves it best.

    transport maps              one for each mode, in few calls, and at about d a step
    a mixture of Student-t's    follows any shape, but takes a million calls, and d^2 a component

The search runs once, against the best approximation that there is by then. Burn-in needs only a
map, so it comes first. Its draws then judge any mixture, which never saw them.
"""

import functools

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, logsumexp
from raptor_jax.fit import settings
from raptor_jax.fit.maps import straightening
from raptor_jax.fit.maps.burn_in import Mode, from_ordinary_starts
from raptor_jax.fit.maps.fitting import over_wells, refined, sketch_modes
from raptor_jax.fit.maps.freezing import freeze
from raptor_jax.fit.maps.seams import falls_at_seams, is_wound
from raptor_jax.fit.maps.searching import search_beyond, wide_climbs
from raptor_jax.fit.maps.wells import find_lattice
from raptor_jax.fit.maps.work import Work
from raptor_jax.fit.mixture.plan import fit_mixture
from raptor_jax.fit.outcome import Frozen
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.starts import Probe
from raptor_jax.fit.search.survey import Survey
from raptor_jax.mixture.student import StudentMixture


def fit(problem: Problem, key: Array, probe: Probe, num_chains: int) -> Frozen:
    work, keys = Work(problem.thrifty()), [streams.fold(key, index) for index in range(10, 17)]

    # 1. Adapted Hamiltonian chains from ordinary starts: the baseline, which a search only adds to.
    first = from_ordinary_starts(work, keys[0], probe) if problem.is_differentiable else None

    # 2. The search, and a map for each mode, unless that can wait for a cheap mixture's annealing.
    survey, modes, sketches = _with_maps(work, keys, first)
    if sketches and not _may_need_mixture(problem, modes):
        modes, sketches = refined(work, keys[6], modes + sketches), []

    # 3. The mixture, if it may fit better and is worth its cost.
    if survey is None or _may_need_mixture(problem, modes):
        frozen, survey = fit_mixture(problem, key, probe, num_chains, _for_mixture(survey, first))
        if first is None or any(map(is_wound, modes)) or _serves(problem, frozen, first):
            return frozen._replace(cost=frozen.cost + work.cost)
        work.cost += frozen.cost - probe.cost

    # 4. Otherwise the maps: weigh, tune and label.
    modes = refined(work, keys[6], modes + sketches) if sketches else modes
    frozen = freeze(work, keys[5], modes, survey, probe, num_chains)
    return frozen._replace(cost=np.asarray(probe.cost + work.cost))


def _with_maps(work: Work, keys: list, first: Mode | None) -> tuple[Survey | None, list, list]:
    """The survey, the heaviest modes, and sketches of the rest, which a mixture would not need.

    If the first climbs show that the modes are all combinations of wells, one map holds them.
    """
    problem, is_plain = work.problem, not (first and first.maps.conditional)
    can_wait = first is None or (is_plain and problem.affords_mixture)
    climb, lattice = functools.partial(wide_climbs, work, first), None
    if problem.sizes.looks_for_wells or not can_wait:
        ends = climb(keys[1], problem.population)
        if is_plain and (lattice := find_lattice(work, keys[1], ends, climb)):
            first, can_wait = over_wells(work, keys[1], lattice), False
    if first is None or can_wait:
        return None, [first] if first else [], []
    survey, others = search_beyond(work, keys[2], first, lattice, ends)
    modes, count = sketch_modes(work, keys[3], first, others), settings.JUDGING_MODES
    return survey, refined(work, keys[4], modes[:count]), modes[count:]


def _for_mixture(survey: Survey | None, first: Mode | None) -> Survey | None:
    """With the density's own peaks, and its calls counted already."""
    if survey is None or first is None:
        return None
    return survey._replace(peaks=straightening.unstraightened(first.maps, survey.peaks), cost=0.0)


def _may_need_mixture(problem: Problem, modes: list[Mode]) -> bool:
    """It parts modes that touch, follows bends and has no seams. Rough maps jump poorly."""
    roughness, is_multimodal = max(mode.roughness for mode in modes), len(modes) > 1
    if modes[0].maps.wells is not None or problem.watch.is_late():
        return False
    if any(map(is_wound, modes)):
        return True
    if problem.affords_mixture:
        return is_multimodal or roughness > settings.ROUGH
    is_possible = problem.dimension <= settings.DENSE_DIMENSION and not modes[0].maps.conditional
    is_curved = roughness > settings.NEEDS_FLOWS and problem.dimension <= settings.CURVED_DIMENSION
    if not is_multimodal:  # one map over both parts of a wound ridge is rough
        return is_possible and roughness > settings.ROUGH and bool(falls_at_seams(modes[0]))
    return is_possible and (is_curved or problem.periods is not None)


def _serves(problem: Problem, frozen: Frozen, first: Mode) -> bool:
    """Whether a mixture has found more mass than burn-in, or fits its draws about as well."""
    mixture, ratios = frozen.state.mixture, frozen.proposal_ratios
    q = StudentMixture.of(mixture, frozen.state.adaptation.tuning.freedom, problem.periods)
    roughness = (first.sample.values - q.logdensity(first.sample.points)).var()
    log_z = logsumexp(ratios[~np.isnan(ratios)]) - np.log((~np.isnan(ratios)).sum())
    has_more = len(set(frozen.partition.groups[mixture.weights > 0])) > 1
    has_more |= log_z > first.ratios.mean() + settings.MORE_MASS
    if first.maps.conditional is None:
        return bool(has_more or roughness < first.roughness + settings.ROUGH)
    return bool(has_more or roughness < first.roughness)
