"""Tuning the frozen sampler's moves within each mode, before any jump is opened."""

import math

import numpy as np

from raptor_jax.approximation.maps import Maps
from raptor_jax.base.backend import Array, join, normalize, resample
from raptor_jax.fit import settings
from raptor_jax.fit.maps import families, tuning
from raptor_jax.fit.maps.burn_in import Mode
from raptor_jax.fit.maps.shaping import burden, roughness
from raptor_jax.fit.maps.stacking import stacked
from raptor_jax.fit.maps.trials import Starts, Trials
from raptor_jax.fit.maps.wells import reweighted
from raptor_jax.fit.maps.work import Sample, Work, draws_at
from raptor_jax.moves.accept import GRADIENT
from raptor_jax.samplers.frozen import Chunk
from raptor_jax.samplers.transported import Transport


def settle(trials: Trials, modes: list[Mode], size: int) -> tuple[Transport, Chunk]:
    """Run chains until their steps change little, and refit any maps with wells to them."""
    problem, maps = trials.work.problem, [mode.maps for mode in modes]
    weights = normalize(np.ones(len(maps)))
    count = math.ceil(settings.CHAINS_PER_MODE * len(maps) / problem.population)
    shares = np.bincount(resample(weights, count * problem.population))
    chains = join(*(x.starts(share) for x, share in zip(modes, shares, strict=True)))
    steps = [mode.step or problem.dimension**-0.25 for mode in modes]
    transport = tuning.first_transport(problem, stacked(maps, weights, size), steps)

    before = np.inf
    for _ in range(settings.TUNING_ROUNDS):
        chunk = trials.run(transport, chains)
        transport, is_tuned = tuning.with_steps(transport, chunk)
        chains, after = _moving(chunk), 0.0
        if transport.maps.wells is not None:
            maps, after = _improved(trials.work, maps, chunk)
        is_calm = not 0 < after < (1 - settings.MAP_GAIN) * before - settings.SMOOTH
        if is_tuned and is_calm and _is_level(chunk):
            break
        transport, before = transport._replace(maps=stacked(maps, weights, size)), after
    return (
        _lengthened(trials, transport, chunk) if transport.shares[GRADIENT] else (transport, chunk)
    )


def _lengthened(trials: Trials, transport: Transport, chunk: Chunk) -> tuple[Transport, Chunk]:
    """Where a map is poor, a quarter of its period is too short: double that while it pays."""

    def merit(transport: Transport, chunk: Chunk) -> float:
        length = transport.num_leapfrogs + settings.TRAJECTORY_OVERHEAD
        return tuning.slowest_gain(transport, chunk) / length

    while tuning.slowest_gain(transport, chunk) < settings.SHORT_GAIN:
        longer = tuning.lengthened(transport, chunk, 2)
        if longer.num_leapfrogs <= transport.num_leapfrogs:
            break
        trial = trials.run(longer, _moving(chunk))
        if not merit(longer, trial) > settings.LONGER_MERIT * merit(transport, chunk):
            break
        transport, chunk = longer, trial
    return tuning.lengthened(transport, chunk, 1), chunk


def _moving(chunk: Chunk) -> Starts:
    """The chains' last draws. One that never moved gives way to another in its mode, if any did."""
    rows, labels = np.arange(len(chunk.label)), chunk.label[:, 0]
    has_moved = chunk.attempts.is_accepted.any(1)
    for label in np.unique(labels[has_moved]):
        stuck = np.flatnonzero((labels == label) & ~has_moved)
        rows[stuck] = np.resize(np.flatnonzero((labels == label) & has_moved), len(stuck))
    return draws_at(chunk, (rows, -1))


def _is_level(chunk: Chunk) -> bool:
    """Whether the chains' log densities have stopped drifting."""
    changes: Array = chunk.logdensity[:, -1] - chunk.logdensity[:, 0]
    return bool(abs(changes.mean()) <= settings.SURE * changes.std() / len(changes) ** 0.5)


def _improved(work: Work, maps: list[Maps], chunk: Chunk) -> tuple[list[Maps], float]:
    """Each change stays only if it serves the draws better. Also returns how rough they were."""
    maps, total = list(maps), 0.0
    for index, one in enumerate(maps):
        positions, values = draws_at(chunk, chunk.label[:, 0] == index)
        draws = Sample(positions.reshape(-1, positions.shape[2]).T, values.ravel(), None)
        if values.size and (rough := roughness(one, draws)) > settings.ROUGH / 2:
            sample, total = work.sample(draws.points), total + rough
            one = min(one, reweighted(one, sample.points), key=lambda x: burden(x, sample))
            new = families.reshaped(work, one, sample, len(maps))
            maps[index] = min(one, new, key=lambda x: burden(x, sample))
    return maps, total
