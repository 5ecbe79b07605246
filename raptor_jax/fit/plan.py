"""The whole method: reach the mass, look for more, and fit the family that serves it best.

    a mixture of Student-t's    follows any shape, but takes a million calls, and d^2 a component
    transport maps              one for each mode, in far fewer calls, and at about d a step

Burn-in needs only a map, so it comes first. Its draws then judge any mixture, which never saw them.
"""

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, logsumexp
from raptor_jax.fit import settings
from raptor_jax.fit.maps.burn_in import Mode, from_ordinary_starts
from raptor_jax.fit.maps.fitting import refined, sketch_modes
from raptor_jax.fit.maps.freezing import freeze
from raptor_jax.fit.maps.summits import find_summits
from raptor_jax.fit.maps.wells import find_lattice, wide_climbs
from raptor_jax.fit.maps.work import Work
from raptor_jax.fit.mixture.plan import fit_mixture
from raptor_jax.fit.outcome import Frozen
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.starts import Probe
from raptor_jax.mixture.student import StudentMixture


def fit(problem: Problem, key: Array, probe: Probe, num_chains: int) -> Frozen:
    work, keys = Work(problem.thrifty()), [streams.fold(key, index) for index in range(10, 16)]

    # Modes that are all the combinations of a few wells can be held only by a map.
    ends = wide_climbs(work, keys[0], problem.population) if problem.sizes.looks_for_wells else None
    lattice = ends and find_lattice(work, keys[0], ends)

    # Adapted Hamiltonian chains from ordinary starts: the baseline that a search can only add to.
    has_baseline = problem.is_differentiable and lattice is None
    baseline = from_ordinary_starts(work, keys[1], probe) if has_baseline else None

    def sketch() -> tuple:
        survey = find_summits(work, keys[2], probe, baseline, ends, lattice)
        return survey, sketch_modes(work, keys[3], survey.found)

    is_plain = lattice is None and not (baseline and baseline.maps.funnel)
    found = None if is_plain and (affords_mixture(problem) or not baseline) else sketch()
    if lattice is None and (found is None or _needs_mixture(problem, found[1])):
        frozen = fit_mixture(problem, key, probe, num_chains)
        if baseline is None or _serves(problem, frozen, baseline):
            return frozen._replace(cost=frozen.cost + work.cost)
        work.cost += frozen.cost - probe.cost

    survey, modes = found or sketch()
    frozen = freeze(work, keys[5], refined(work, keys[4], modes), survey, probe, num_chains)
    return frozen._replace(cost=np.asarray(probe.cost + work.cost))


def affords_mixture(problem: Problem) -> bool:
    price = problem.price + settings.USUAL_COMPONENTS * problem.dimension**2
    return price <= settings.MIXTURE_PRICE


def _needs_mixture(problem: Problem, modes: list[Mode]) -> bool:
    """It parts modes that touch, and follows curved ones. Maps jump poorly between rough modes."""
    roughness, is_multimodal = max(mode.roughness for mode in modes), len(modes) > 1
    if affords_mixture(problem):
        return is_multimodal or roughness > settings.ROUGH
    is_possible = problem.dimension <= settings.DENSE_DIMENSION and not modes[0].maps.funnel
    is_awkward = roughness > settings.NEEDS_FLOWS or problem.periods is not None
    return is_possible and is_multimodal and is_awkward


def _serves(problem: Problem, frozen: Frozen, baseline: Mode) -> bool:
    """Whether a mixture has found more mass than burn-in, or fits its draws about as well."""
    mixture, ratios = frozen.state.mixture, frozen.proposal_ratios
    q = StudentMixture.of(mixture, frozen.state.adaptation.tuning.freedom, problem.periods)
    roughness = (baseline.sample.values - q.logdensity(baseline.sample.points)).var()
    log_z = logsumexp(ratios[~np.isnan(ratios)]) - np.log((~np.isnan(ratios)).sum())
    has_more = len(set(frozen.partition.groups[mixture.weights > 0])) > 1
    has_more |= log_z > baseline.ratios.mean() + settings.DIP
    if baseline.maps.funnel is None:
        return bool(has_more or roughness < baseline.roughness + settings.ROUGH)
    return bool(has_more or roughness < baseline.roughness)
