"""Reading `warm_start`: as much of an earlier result as this job can use."""

import dataclasses

import jax
import numpy as np

from raptor_jax.base.backend import Array, is_traced, namespace, without_derivatives
from raptor_jax.engine.binding import cast
from raptor_jax.engine.job import Job
from raptor_jax.fit import settings
from raptor_jax.fit.outcome import Frozen
from raptor_jax.fit.warm.earlier import WarmStart
from raptor_jax.moves.accept import GRADIENT
from raptor_jax.result.result import Result
from raptor_jax.samplers.transported import transport_of
from raptor_jax.space.bounds import Space

_MOST_STARTS = 64  # half of a round of climbs


def with_warm_start(job: Job) -> Job:
    if (old := job.options.warm_start) is None:
        return job
    _check(old, job)
    space, earlier = job.domain.space, old._fit.earlier
    if is_traced(old):
        means, own = without_derivatives((old._mixture.means, old._details.space))
        return dataclasses.replace(job, warm=WarmStart(_moved(means[:_MOST_STARTS].T, own, space)))
    mixture, own, earlier = cast(
        jax.device_get((old.mixture, old._details.space, earlier)), np.float64
    )
    rows = np.argsort(-mixture.weights)[: min((mixture.weights > 0).sum(), _MOST_STARTS)]
    with np.errstate(all="ignore"):
        warm = WarmStart(_moved(np.nan_to_num(mixture.means[rows].T), own, space))
        if earlier is None or not _is_sound(old) or not _is_like(own, space):
            return dataclasses.replace(job, warm=warm)
        if job.is_weighted:
            warm = WarmStart.for_budget(warm.starts, earlier, mixture, own.periods)
        elif earlier.frozen is not None and not job.is_traced and _suits(earlier.frozen, job):
            warm = WarmStart.for_chains(
                warm.starts, earlier, own.periods, job.options.num_components
            )
    return dataclasses.replace(job, warm=warm)


def _check(old: Result, job: Job) -> None:
    if not isinstance(old, Result):
        raise TypeError(
            f"warm_start must be a Result, but got a {type(old).__name__}. Pass what rj.sample "
            "returned, or rj.load(path)."
        )
    old._check_single("warm_start")
    before, now = (
        dict(zip(x.leaf_names, x.shapes, strict=True)) for x in (old._layout, job.domain.layout)
    )
    if list(before.items()) != list(now.items()):
        raise ValueError(
            f"warm_start must be a result of the same structure, but it sampled {before}, and this "
            f"call samples {now}. Leave it out, and pass any modes that you know as starts."
        )


def _moved(points: Array, old: Space, new: Space) -> Array:
    """From one unconstrained scale to another: the bounds may have changed."""
    xp, points = namespace(points, new), old.constrain(points)[0]
    return new.unconstrain(xp.clip(points, new.lower[:, None], new.upper[:, None]))


def _is_sound(old: Result) -> bool:
    notes, evidence = jax.device_get((old._details.figures.notes, old.log_evidence()))
    is_whole = not (
        notes.is_exhausted or notes.is_flat.any() or notes.left_out > settings.LEAST_LOSS
    )
    return bool(is_whole and np.isfinite(evidence).all())


def _is_like(old: Space, new: Space) -> bool:
    """Whether they have the same periods, and the same fold."""
    if old.fold is None or new.fold is None:
        if old.fold is not new.fold:
            return False
    elif not all(map(np.array_equal, old.fold, new.fold)):
        return False
    if old.periods is None or new.periods is None:
        return old.periods is new.periods
    return not is_traced(new.periods) and np.allclose(old.periods, new.periods)


def _suits(frozen: Frozen, job: Job) -> bool:
    """Whether the job has the gradient and the slots that the old sampler used."""
    transport, slots = transport_of(frozen.state), job.options.num_components
    shares = (transport or frozen.state.adaptation.tuning).shares
    if shares[GRADIENT] > 0 and not job.programs.is_differentiable:
        return False
    if transport is not None:
        return slots in (None, len(transport.maps.weights))
    return slots is None or (frozen.state.mixture.weights > 0).sum() <= slots
