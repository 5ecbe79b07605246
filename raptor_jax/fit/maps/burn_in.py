"""Reaching the mass as Stan does, with adapted Hamiltonian chains, and fitting a map on the way.

No peak is needed, and none is trusted: a hierarchy's density is highest where it has no mass.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raptor_jax.approximation.maps import Maps
from raptor_jax.base import streams
from raptor_jax.base.backend import Array, finite_or_lowest, logsumexp
from raptor_jax.fit import settings
from raptor_jax.fit.maps import families
from raptor_jax.fit.maps.hamiltonian import transition
from raptor_jax.fit.maps.shaping import log_ratios, roughness
from raptor_jax.fit.maps.slicing import window_about
from raptor_jax.fit.maps.work import Sample, Work, paired_normals
from raptor_jax.fit.search.starts import Probe, units
from raptor_jax.method.persistence import DIP


class Mode(NamedTuple):
    """A map, and points that stand for its mode: draws from the map, or chains' draws."""

    maps: Maps
    sample: Sample
    ratios: Float[Array, " n"]
    """log p - log q there."""
    log_mass: float
    """On the low side."""
    step: float | None = None
    """Of the chains, if any ran."""
    is_settled: bool = True

    @property
    def roughness(self) -> float:
        return float(np.nan_to_num(self.ratios.var(), nan=np.inf))

    @property
    def most_mass(self) -> float:
        """As a log, on the high side. At draws from p, the mean ratio is above it already."""
        if self.step and self.is_settled:
            return self.ratios.mean() + settings.SURE * self.roughness**0.5
        return self.log_mass + settings.HIDDEN_PER_VARIANCE * self.roughness

    @property
    def middle(self) -> Float[Array, "d 1"]:
        """Of the map, within any funnel."""
        return self.maps._replace(conditional=None).chart().push(0 * self.maps.centres.T)[0]

    @property
    def best(self) -> Float[Array, " d"]:
        return self.sample.points[:, self.sample.values.argmax()]

    def rows(self, count: int) -> Array:
        """Of points to start chains at. Among a map's own, some lie where a chain would stick."""
        ratios = np.where(np.isfinite(self.sample.values), self.ratios, -np.inf)
        rows = np.flatnonzero(
            ((ratios >= np.median(ratios)) | bool(self.step)) & (ratios > -np.inf)
        )
        return rows[(np.arange(count) + 1) * len(rows) // count - 1]

    def starts(self, count: int) -> tuple[Array, Array]:
        points, values, _ = self.sample.at(self.rows(count))
        return points.T, values


class _Chains:
    """A population with its map and step, and the draws of its last rounds."""

    def __init__(self, work: Work, key: Array, state: Sample, maps: Maps, num_modes: int) -> None:
        self.num_modes = num_modes
        self.work, self.state, self.maps, self.rounds = work, state, maps, list[list[Sample]]()
        self.keys: Iterator[Array] = (streams.fold(key, n) for n in itertools.count())
        self.step = work.problem.dimension**-0.25 / 2

    def run(self, steps: Array, most: int) -> Array:
        """One trajectory each; returns the chances of acceptance."""
        length = int(np.clip(np.ceil(settings.TRAJECTORY / np.median(steps)), 2, most))
        jitter = streams.uniform(next(self.keys), steps.shape, np.float64)
        inputs = self.maps.chart(), self.state, steps * (0.3 + jitter), length
        self.state, chances = transition(self.work, next(self.keys), *inputs)
        self.rounds[-1].append(self.state)
        return chances

    def keep(self, is_kept: Array) -> Array:
        """The others give way to copies of these. Returns where each chain came from."""
        rows = np.arange(len(is_kept))
        if is_kept.any():
            rows[~is_kept] = np.resize(np.flatnonzero(is_kept), (~is_kept).sum())
        self.state = self.state.at(rows)
        return rows

    def draws(self, num_rounds: int = 1) -> Sample:
        """Chain by chain, so that the two halves are independent."""
        states = [state for states in self.rounds[-num_rounds:] for state in states]
        stacks = (np.stack(parts, -1) for parts in zip(*states, strict=True))
        return Sample._make(x.reshape(*x.shape[:-2], -1) for x in stacks)


def from_ordinary_starts(work: Work, key: Array, probe: Probe) -> Mode:
    """Starts lie within two units of the position, or where the probe found a finite density."""
    problem, scales, work.window = work.problem, np.minimum(units(work.problem), 1), None
    noise = streams.uniform(streams.fold(key, 0), probe.points.shape, np.float64)
    radii = settings.START_RADIUS * np.geomspace(settings.CLOSE_UP, 1, problem.population)
    state = work.sample(problem.hints.centre[:, None] + scales[:, None] * radii * (2 * noise - 1))
    if not np.isfinite(state.values).any():
        state = work.sample(probe.points)
    maps = Maps.diagonal(state.points[:, 0], scales)
    chains = _Chains(work, streams.fold(key, 1), state, maps, 1)
    chains.keep(np.isfinite(state.values))
    _descend(chains)
    return _settle(chains, True)


def from_sketch(work: Work, key: Array, mode: Mode, num_modes: int, may_bend: bool) -> Mode:
    """`may_bend` says whether the map may take another funnel."""
    state = mode.sample.at(mode.rows(work.problem.population))
    return _settle(_Chains(work, key, state, mode.maps, num_modes), may_bend)


def _descend(chains: _Chains) -> None:
    """Each chain has its own step, and the lower half keeps giving way, until the density levels.

    The chains then gather in one basin. Any others are for the search to find.
    """
    work, forces = chains.work, chains.maps.scales.T * chains.state.gradients
    steps = chains.step / np.sqrt(np.maximum(abs(forces).max(0), 1))
    for _ in range(settings.DESCENT_ROUNDS):
        before, chains.rounds = np.median(chains.state.values), [[]]
        for _ in range(settings.DESCENT_TRAJECTORIES):
            chances = chains.run(steps, settings.DESCENT_LEAPFROGS)
            steps = np.minimum(steps * settings.DESCENT_GAIN ** (chances - settings.ACCEPTANCE), 1)
        values, draws = chains.state.values, chains.draws()
        steps = steps[chains.keep(values >= np.median(values))]
        better = draws.at(draws.values >= np.median(draws.values))
        chains.maps, steps = (
            families.reshaped(work, chains.maps, better),
            np.sqrt(steps * chains.step),
        )
        spread = max(work.problem.dimension / 2, 1) ** 0.5
        if max(np.median(values) - before, np.ptp(np.quantile(values, [0.5, 0.85])) / 2) < spread:
            break
    chains.step, (points, values, _) = float(np.median(steps)), chains.state
    anchor = np.argsort(values)[len(values) * 3 // 4]
    if work.problem.periods is not None:
        work.window = window_about(work, points[:, [anchor]])
        chains.state = chains.state._replace(points=(points := work.window.unrolled(points)))
        chains.maps = chains.maps._replace(centres=points[None, :, anchor], window=work.window)
    middles = work.values((points + points[:, [anchor]]) / 2)
    chains.keep(middles > np.minimum(values, values[anchor]) - DIP)


def _settle(chains: _Chains, may_bend: bool) -> Mode:
    """Refit until little changes; then offer richer families, and go on if one is taken."""
    work, is_settled = chains.work, False
    chains.rounds = chains.rounds or [[chains.state] * settings.TRAJECTORIES]
    # The first funnel lets the chains reach where a second is fitted.
    ladder = families.with_structure, families.with_structure, families.with_skew
    tried = None
    for number, enrich in enumerate(ladder if may_bend else (families.with_root, ladder[2])):
        if not is_settled:
            most = settings.SETTLING_ROUNDS if number else settings.FIRST_ROUNDS
            is_settled, tried = _rounds(chains, most), None
        draws = chains.draws(1 + is_settled)
        is_smooth = is_settled and roughness(chains.maps, draws) < settings.SMOOTH
        if enrich is tried or (is_smooth and enrich is not families.with_skew):
            continue
        if (richer := (tried := enrich)(work, chains.maps, draws)) is not chains.maps:
            chains.maps, is_settled = richer, is_settled and enrich is families.with_skew
    draws = chains.draws(1 + is_settled)
    ratios = log_ratios(chains.maps, draws)
    # Two estimates on the low side: by the map's own draws, and as if the ratios were normal.
    normals = paired_normals(next(chains.keys), *chains.state.points.shape)
    points, log_q = chains.maps.chart().push(normals)
    drawn = logsumexp(finite_or_lowest(work.values(points) - log_q)) - np.log(len(log_q))
    log_mass = max(min(drawn, ratios.mean()), ratios.mean() - ratios.var())
    return Mode(chains.maps, draws, ratios, log_mass, chains.step, is_settled)


def _rounds(chains: _Chains, most: int) -> bool:
    """Whether the chains came to rest."""
    work, count = chains.work, len(chains.state.values)
    for _ in range(most):
        old, chains.rounds, rates = chains.draws(), [*chains.rounds[-1:], []], []
        for _ in range(settings.TRAJECTORIES):
            rates.append(chains.run(np.full(count, chains.step), settings.BURN_IN_LEAPFROGS))
            change = settings.SETTLING_GAIN ** (rates[-1].mean() - settings.ACCEPTANCE)
            chains.step = min(chains.step * change, 1)
        new, values = chains.draws(), chains.state.values
        lower, middle, upper = np.quantile(values, [0.25, 0.5, 0.75])
        is_stray = values < middle - settings.STRAY * (upper - lower + 1)
        chains.keep((np.max(rates, 0) > settings.STUCK) & ~is_stray)
        is_still = _is_still(old, new) and float(np.mean(rates)) > settings.ACCEPTANCE / 2
        draws = chains.draws(1 + is_still)
        chains.maps = families.reshaped(work, chains.maps, draws, chains.num_modes)
        if is_still or work.problem.watch.is_late():
            return is_still
    return False


def _is_still(old: Sample, new: Sample) -> bool:
    """Whether no coordinate, nor the log density, has moved or spread by more than chance would."""
    before, after = (np.vstack([x.points, x.values]) for x in (old, new))
    (low, middle, high), (lower, centre, higher) = (
        np.quantile(x, [0.15, 0.5, 0.85], axis=1) for x in (before, after)
    )
    widths = np.maximum(higher - lower, 1e-300)
    drifts, growths = abs(centre - middle) / (widths / 2), abs(np.log(widths / (high - low)))
    count = min(len(old.values), settings.STILL_DRAWS)
    chance = settings.STILL * np.sqrt(2 * np.log(2 * len(before) + 8) / count)
    return bool(np.nan_to_num([drifts, growths]).max() < chance)
