"""Runs of chains on a density that may be symmetric."""

import dataclasses

import jax
import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.draw.stores import Store
from raptor_jax.draw.unfolding import refolded
from raptor_jax.driver.checkpoints.reading import stored_symmetries
from raptor_jax.driver.checkpoints.writing import discard
from raptor_jax.driver.hosted import chains_for
from raptor_jax.driver.warming import with_warm_start
from raptor_jax.driver.ways import Answer, answer_of, perform
from raptor_jax.engine.clock import GIVE_UP
from raptor_jax.engine.hosting import Tally, tested
from raptor_jax.engine.job import Job
from raptor_jax.fit import settings
from raptor_jax.fit.symmetry import plan
from raptor_jax.result.symmetry.describing import describe
from raptor_jax.space.exchanges import Symmetries
from raptor_jax.space.fold import Fold
from raptor_jax.target import waiting

_NUM_CHECKS = 128  # of a run's draws, as many from a light mode as from a heavy one


def run_chains(job: Job, has_nodes: bool, tally: Tally | None = None) -> Answer:
    """A symmetry that fails at the draws is given up, and so is the run that assumed it."""
    tally = tally or Tally()

    def answer(job: Job) -> Answer:
        with chains_for(job, tally) as chains:
            return perform(chains, job, has_nodes)

    if job.target.carries_aux:  # which cannot be worked out again in another copy
        return answer(job)
    stored = stored_symmetries(job.options.checkpoint)
    with waiting.until(job.options.clock.deadline(GIVE_UP)):
        own = _assuming(job, *stored) if stored else _with_symmetries(job, tally)
    with chains_for(own, tally) as chains:
        folded = _folded_instead(job, own, fitted := chains.fit(), tally)
        found = None if folded else answer_of(chains.draw(fitted), own, has_nodes)
    if folded:
        discard(job)
    result, nodes = found or answer(own := folded or own)
    if not (exchanges := result._symmetries.sampled) or result._fit.earlier is None:
        return result, nodes
    seeds = own.domain.space.constrain(_spaced(result._fit.earlier.seeds.points))[0]
    if tested(job, lambda tester: plan.holds_within_bounds(tester, exchanges, seeds))[0]:
        return result, nodes
    discard(job)
    calls = int(result.num_evaluations) - job.target.num_spent
    return answer(dataclasses.replace(job, target=job.target.spending(calls)))


def _folded_instead(job: Job, own: Job, fitted: Store, tally: Tally) -> Job | None:
    """A fit of all the copies that has left some out gives way to one of a single copy."""
    assert fitted.frozen is not None
    is_whole = own.target.presentation.symmetries.sampled and own.domain.space.fold is None
    is_lacking = fitted.frozen.notes.left_out > settings.LEAST_LOSS
    if not (is_whole and is_lacking) or fitted.num_draws or fitted.frozen.notes.is_late:
        return None
    calls = int(fitted.frozen.cost) - job.target.num_spent
    job = dataclasses.replace(job, target=job.target.spending(calls))
    folded = _with_symmetries(job, tally, must_fold=True)
    return None if folded.domain.space.fold is None else folded


def _spaced(points: Array) -> Array:
    return np.asarray(points)[np.arange(_NUM_CHECKS) * len(points) // _NUM_CHECKS].T


def _with_symmetries(job: Job, tally: Tally, must_fold: bool = False) -> Job:
    """A warm start keeps the old ones, if they still hold."""
    old, space, spent = job.options.warm_start, job.domain.space, 0
    if old is not None and old._fit.earlier is not None and not must_fold:
        kept = old._symmetries._replace(is_one_copy=False)
        if not kept.sampled:
            return _assuming(job, kept, None)
        seeds = np.asarray(old._details.space.constrain(_spaced(old._fit.earlier.seeds.points))[0])
        seeds = seeds.clip(space.columns.floor, space.columns.ceiling)
        is_true, spent = tested(job, lambda x: plan.holds_within_bounds(x, kept.sampled, seeds))
        job = dataclasses.replace(job, target=job.target.spending(spent))
        if is_true:
            shown, calls = describe(job, kept.sampled, seeds)
            shown = shown._replace(sentences=kept.sentences)
            return _assuming(job, shown, jax.device_get(old._details.space.fold), calls)

    key, layout = streams.fold(job.key, 101), job.domain.layout
    found, spent = tested(job, lambda tester: plan.find(tester, key, layout, must_fold), tally)
    if found.high is None:
        return _assuming(job, Symmetries(), None, spent)
    exchanges, rotations = (tuple(plan.within_bounds(x, space) for x in xs) for xs in found[:2])
    high = space.constrain(found.high)[0]
    is_true, more = tested(job, lambda x: plan.holds_within_bounds(x, exchanges, high))
    shown, calls = describe(job, exchanges if is_true else (), high, rotations)
    return _assuming(job, shown, found.fold if shown.sampled else None, spent + more + calls)


def _assuming(job: Job, symmetries: Symmetries, fold: Fold | None, calls: int = 0) -> Job:
    """The last check is paid for now. Under a fold, the starts move into the one copy."""
    if symmetries.sampled:
        checks = _NUM_CHECKS * (1 + sum(len(x.swaps) for x in symmetries.sampled))
        calls += checks + -checks % job.sizes.population
    target, domain = job.target.spending(calls), job.domain
    presentation = target.presentation._replace(symmetries=symmetries)
    target = dataclasses.replace(target, presentation=presentation)
    if fold is None:
        return dataclasses.replace(job, target=target)
    space, starts = domain.space.folded(fold), domain.space.constrain(domain.hints.starts)[0]
    with np.errstate(all="ignore"):
        starts = space.unconstrain(refolded(symmetries.sampled, space, starts.T[None])[0].T)
    hints = domain.hints._replace(starts=starts.astype(domain.layout.dtype))
    target = dataclasses.replace(target, domain=domain._replace(space=space, hints=hints))
    return with_warm_start(
        dataclasses.replace(job, target=target, data=job.data._replace(space=space))
    )
