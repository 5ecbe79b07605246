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
from raptor_jax.mixture.even import EvenDraws, curve_order, even_draws
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.samplers.frozen import CHUNK, NEAR
from raptor_jax.target import devices
from raptor_jax.target.compiling import Batches, run_batches

_TRIAL_DRAWS = 4096  # they show a hole of a thousandth of the mass, and add a 30th of the variance
_WORST_MISFIT = 16  # the mean of p / q under p: beyond it, local moves are the safer way
_MOST_COPIES = 32  # a point that is due more lies in a hole, which chains must explore
_MARGIN = 2  # points for each that would just make up the misfit: most are then kept at most once
_BLOCK_DRAWS = 2**15  # of a cheap density: larger blocks are more even, and waste more of the last
_BLOCK_NUMBERS = 2**22  # in a block's points, which are held in several forms
_BATCHES = 16  # populations in a run of the program, since starting one takes as long as a few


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
        mixture = mixture._replace(weights=np.diff(own.destinations, prepend=0))
        self._q = StudentMixture.of(mixture, own.freedom, own.periods)
        self._width = _BATCHES * host.job.sizes.population
        state = frozen.state._moved(frozen.state.iteration, None, None)
        self._fit = devices.place(host.job.mesh, (state, frozen.partition))

    def span(self, draw: int) -> range:
        """The block that holds this draw. They double in length, so short runs waste few calls."""
        job, dimension = self._job, self._job.domain.layout.size
        price = math.inf if job.target.has_callbacks else 1 + job.programs.price
        thrift = min(settings.CHEAP / price, 1)
        most = min(thrift * _BLOCK_DRAWS, _BLOCK_NUMBERS / (self._per_draw * dimension))
        longest = CHUNK * math.ceil(max(most, self._width) / (CHUNK * job.options.num_chains))
        start = trial_length(job)
        while start < longest and 2 * start <= draw:
            start *= 2
        length = min(start, longest)
        start += (draw - start) // length * length
        return range(start, start + length)

    def block(self, span: range) -> tuple[Block | None, Totals]:
        """`None` if a point lies in a hole. The totals are those of these calls alone."""
        job, key = self._job, streams.fold(streams.fold(self._job.key, 103), span.start // CHUNK)
        count = len(span) * job.options.num_chains
        num_runs = max(round(self._per_draw * count / self._width), 1)
        draws = even_draws(self._q, key, num_runs * self._width)
        free = cast(draws.points.T, job.domain.layout.dtype)
        table, aux = self._weighed(free := devices.in_step(job.mesh, "resampling", free))
        totals, order = _totals(draws, table[:, 0]), curve_order(draws)

        log_ratios = np.where(draws.is_inside, finite_or_lowest(table[:, 0] - table[:, 1]), -np.inf)
        weights = np.exp(log_ratios - log_ratios.max(), dtype=float)[order]
        if not devices.from_first_process(job.mesh, count <= _MOST_COPIES * weights.sum()):
            return None, totals
        rows = order[_shuffled(streams.fold(key, 2), weights, count)]
        rows, shape = devices.from_first_process(job.mesh, rows), (job.options.num_chains, -1)
        is_new, rows = (x.reshape(shape) for x in (np.diff(rows, prepend=-1) != 0, rows))
        found, own = table[rows], take(aux, rows)
        values, modes = found[..., 0], found[..., 2].astype(np.int16)
        kept = Kept(found[..., 4:], values - found[..., 3], log_ratios[rows], modes, is_new, own)
        return Block(kept, free[rows], values), totals

    def _weighed(self, free: Float[Array, "n d"]) -> tuple[Float[Array, "n d+4"], Tree]:
        job, stacks = self._job, free.reshape(-1, self._width // _BATCHES, _BATCHES, free.shape[1])
        arguments = job.setup, job.target.carries_aux, job.data, *self._fit
        (found,) = run_batches(Batches(job.programs.weigh, lambda x: (*arguments, x), (stacks,)))
        self._host.check()
        return jax.tree.map(lambda x: x.reshape(len(free), *x.shape[3:]), found)


def _shuffled(key: Array, weights: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """Systematic resampling, in a random order in which the copies of a point stay together."""
    uniforms = streams.uniform(key, (count + 1,), np.float64)
    rows = resample(weights, count, uniforms[-1])
    firsts = np.maximum.accumulate(np.arange(count) * (np.diff(rows, prepend=-1) != 0))
    return rows[np.argsort(uniforms[firsts])]


def _totals(draws: EvenDraws, values: Float[Array, " n"]) -> Totals:
    is_near = np.einsum("dn,dn->n", draws.whitened, draws.whitened) < len(draws.points) + NEAR**2
    is_nan, is_infinite = is_near & np.isnan(values), is_near & (values == np.inf)
    fault = draws.points[:, (is_nan | is_infinite).argmax()]
    return Totals(np.float64(len(values)), is_nan.sum(), is_infinite.sum(), fault)
