"""Draws that are resampled from weighted quasi-random points, where the mixture fits well enough.

A point is kept in proportion to p / q. While that is at most once, this is rejection sampling, and
the draws are no worse than independent ones. They are better, since both the points and the choice
among them are evenly spread. Copies of a point follow one another, as in a chain that stays put, so
the errors that suit chains are upper bounds for these draws too.

Chains make the first draws, and those show whether q has holes, which its own points cannot.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, Tree, finite_or_lowest, resample, take
from raptor_jax.diagnostics.evidence import log_evidence
from raptor_jax.draw.records import Kept, Totals
from raptor_jax.engine.binding import cast
from raptor_jax.engine.hosting import Host
from raptor_jax.engine.job import Job
from raptor_jax.fit import settings, tuning
from raptor_jax.fit.outcome import Frozen
from raptor_jax.mixture.even import curve_order, even_draws
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.samplers.frozen import CHUNK, NEAR
from raptor_jax.samplers.jumping import proposal_weights
from raptor_jax.target import devices
from raptor_jax.target.compiling import Batches, run_batches

_TRIAL_DRAWS = 4096  # they show a hole of a thousandth of the mass, and add a 30th of the variance
_WORST_MISFIT = 16  # the mean of p / q under p: beyond it, local moves are the safer way
_MOST_COPIES = 32  # a point that is due more lies in a hole, which chains must explore
_MARGIN = 2  # points for each that would just make up the misfit: most are then kept at most once
_BLOCK_DRAWS = 2**15  # of a cheap density: larger blocks are more even, and waste more of the last
_BLOCK_NUMBERS = 2**22  # in a block's points, which are held in several forms
_PIECE = 2048  # draws whose terms for every component stay in the cache


class Block(NamedTuple):
    """A stretch of every chain's draws."""

    kept: Kept
    free: Float[Array, "chain draw d"]
    values: Float[Array, "chain draw"]
    """With `free`, the draws on the unconstrained scale."""


def trial_length(job: Job) -> int:
    """The draws that each chain makes before any are resampled."""
    return CHUNK * math.ceil(_TRIAL_DRAWS / (CHUNK * job.options.num_chains))


def points_per_draw(frozen: Frozen, trial: Float[Array, "chain draw"], thin: int) -> float:
    """From log p - log q at the chains' draws. It is zero if they should make the rest too.

    Points never get more calls than the chains would make.
    """
    ratios = np.exp(trial - log_evidence(trial, frozen.proposal_ratios).value)
    own = frozen.state.adaptation.tuning
    moves = tuning.Moves(own.shares, own.num_leapfrogs, frozen.stride)
    misfit, calls = max(ratios.mean(), 1), moves.shares @ moves.costs * moves.stride * thin
    count = min(_MARGIN * misfit, calls)
    is_good = misfit <= min(_WORST_MISFIT, _MARGIN * calls) and ratios.max() <= _MOST_COPIES * count
    return float(count) if is_good else 0.0


class Resampler:
    """Each block has a key of its own, so a run that is resumed or extended makes the same ones."""

    def __init__(self, host: Host, frozen: Frozen, per_draw: float) -> None:
        self._host, self._job, self._per_draw = host, host.job, per_draw
        mixture, own = cast((frozen.state.mixture, frozen.state.adaptation.tuning), np.float64)
        rows = np.flatnonzero(mixture.weights)
        mixture = take(mixture._replace(weights=proposal_weights(mixture.weights)), rows)
        self._q = StudentMixture.of(mixture, own.freedom, own.periods)
        self._partition, self._problem = take(frozen.partition, rows), host.problem(host.call)

    def span(self, draw: int) -> range:
        """The block that holds this draw. They double in length, so short runs waste few calls."""
        job, dimension = self._job, self._problem.dimension
        thrift = (
            0 if job.target.has_callbacks else min(settings.CHEAP / (1 + job.programs.price), 1)
        )
        most = min(thrift * _BLOCK_DRAWS, _BLOCK_NUMBERS / (self._per_draw * dimension))
        longest, start = (
            CHUNK * max(int(most / (CHUNK * job.options.num_chains)), 1),
            trial_length(job),
        )
        while start < longest and 2 * start <= draw:
            start *= 2
        length = min(start, longest)
        start += (draw - start) // length * length
        return range(start, start + length)

    def block(self, span: range) -> tuple[Block | None, Totals]:
        """`None` if a point lies in a hole. The totals are those of these calls alone."""
        job, width = self._job, self._problem.population
        key, count = streams.fold(job.key, 103), len(span) * job.options.num_chains
        key = streams.fold(key, span.start // CHUNK)
        found = even_draws(self._q, key, width * math.ceil(self._per_draw * count / width))
        order = curve_order(found)
        order = order[found.is_inside[order]]
        points = found.points[:, order].astype(job.domain.layout.dtype)
        points = devices.in_step(job.mesh, "resampling", points).astype(np.float64)
        values, aux, calls = self._outputs(points)
        totals = _totals(points, values, found.whitened[:, order], calls)

        log_ratios = finite_or_lowest(values) - self._q.logdensity(points)
        weights = np.exp(log_ratios - log_ratios.max())
        if not devices.from_first_process(job.mesh, count <= _MOST_COPIES * weights.sum()):
            return None, totals
        rows = _shuffled(streams.fold(key, 2), weights, count)
        rows = devices.from_first_process(job.mesh, rows)
        return self._laid_out(rows, points, values, log_ratios, aux), totals

    def _outputs(self, points: Array) -> tuple[Array, Tree, int]:
        """The log densities, any aux that comes from the same call, and the calls made."""
        job, count = self._job, points.shape[1]
        if not job.target.carries_aux:
            return self._problem.evaluate(points), None, self._problem.calls_for(points)
        rows = np.pad(points.T, [(0, -count % job.options.num_chains), (0, 0)], "edge")
        stack = cast(rows.reshape(-1, job.options.num_chains, len(points)), job.domain.layout.dtype)
        (found,) = run_batches(
            Batches(job.programs.outputs, lambda x: (job.mesh, job.data, x), (stack,))
        )
        self._host.check()
        values, aux = jax.tree.map(lambda x: x.reshape(len(rows), *x.shape[2:])[:count], found)
        return values.astype(np.float64), aux, len(rows)

    def _laid_out(
        self, rows: Array, points: Array, values: Array, log_ratios: Array, aux: Tree
    ) -> Block:
        space, dtype = self._job.domain.space, self._job.domain.layout.dtype
        points, values = points[:, rows], values[rows]
        pieces = np.array_split(points, -(-len(rows) // _PIECE), axis=1)
        modes = np.concatenate(
            [self._partition.mode_of(self._q.responsibilities(x)) for x in pieces]
        )
        position, log_jacobians = space.constrain(points)
        position = np.clip(position.astype(dtype), space.columns.floor, space.columns.ceiling)
        numbers = cast((values - log_jacobians, log_ratios[rows]), dtype)
        is_new, own = np.diff(rows, prepend=-1) != 0, take(aux, rows)
        kept = Kept._make([position.T, *numbers, modes.astype(np.int16), is_new, own])
        shape = self._job.options.num_chains, -1
        flat = Block(kept, *cast((points.T, values), dtype))
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), flat)


def _shuffled(key: Array, weights: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """Systematic resampling, in a random order in which the copies of a point stay together."""
    uniforms = streams.uniform(key, (count + 1,), np.float64)
    rows = resample(weights, count, uniforms[-1])
    firsts = np.maximum.accumulate(np.arange(count) * (np.diff(rows, prepend=-1) != 0))
    return rows[np.argsort(uniforms[firsts])]


def _totals(points: Array, values: Array, whitened: Array, calls: int) -> Totals:
    is_near = np.einsum("dn,dn->n", whitened, whitened) < len(points) + NEAR**2
    is_nan, is_infinite = is_near & np.isnan(values), is_near & (values == np.inf)
    fault = points[:, (is_nan | is_infinite).argmax()]
    return Totals(np.float64(calls), is_nan.sum(), is_infinite.sum(), fault)
