"""What is kept of a run of chains."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from raptor_jax.base.backend import Array, Tree, namespace
from raptor_jax.engine.job import Job
from raptor_jax.engine.programs import Constrained
from raptor_jax.fit.outcome import Frozen, Notes
from raptor_jax.mixture.factored import Factored
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.samplers.frozen import CHUNK, Chunk


class Kept(NamedTuple):
    """All that is stored of each draw."""

    position: Float[Array, "chain draw d"]
    logdensity: Float[Array, "chain draw"]
    log_ratio: Float[Array, "chain draw"]
    """log p - log q, on the unconstrained scale."""
    mode: Int[Array, "chain draw"]
    """Named by one of its components."""
    is_accepted: Bool[Array, "chain draw"]
    aux: Tree


class Totals(NamedTuple):
    """Counts over the sampling so far. They are floats, which cannot wrap."""

    cost: Array
    num_nan: Array
    num_infinite: Array
    fault: Float[Array, " d"]


class ChainRun(NamedTuple):
    kept: Kept
    frozen: Frozen
    totals: Totals


class Copies(NamedTuple):
    """Of a run that guessed at symmetries. Its kept positions are all in one copy.

    Attributes:
        position: of the draws in the whole posterior.
        numbers, count: the copy that each is in, and how many there are.
        is_held: whether each guess was true.
    """

    position: Float[Array, "chain draw d"]
    numbers: Float[Array, "chain draw"]
    count: Array
    is_held: Bool[Array, " guess"]


class Run(NamedTuple):
    """All that a result needs of the draws and of their q.

    Attributes:
        groups: each component's mode, named by one of its components.
        proposal_ratios: log p - log q at points from q; NaN where one is to be skipped.
        chain_ratios, is_paired: stand in for the draws' own; and as in `log_evidence`.
    """

    kept: Kept
    mixture: Mixture | Factored
    groups: Int[Array, " K"]
    proposal_ratios: Float[Array, " n"]
    notes: Notes
    totals: Totals
    chain_ratios: Float[Array, "chain n"] = None
    copies: Copies | None = None
    is_paired: Array = False


def draw_shapes(job: Job) -> Kept:
    """Of one draw of one chain."""
    layout = job.domain.layout
    number = jax.ShapeDtypeStruct((), layout.dtype)
    position = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    mode, flag = jax.ShapeDtypeStruct((), np.int16), jax.ShapeDtypeStruct((), bool)
    return Kept(position, number, number, mode, flag, job.programs.aux_shapes)


def num_bytes(job: Job) -> int:
    """Of all the kept draws."""
    sizes = [leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(draw_shapes(job))]
    return job.options.num_chains * job.options.num_draws * sum(sizes)


def keep(chunk: Chunk, constrained: Constrained, aux: Tree) -> Kept:
    log_ratio = chunk.logdensity - chunk.log_q
    mode = chunk.label.astype(np.int16)
    logdensity = chunk.logdensity - constrained.log_jacobian
    return Kept(constrained.position, logdensity, log_ratio, mode, chunk.attempts.is_accepted, aux)


def first_totals(frozen: Frozen) -> Totals:
    zero = 0 * frozen.cost
    return Totals(frozen.cost, zero, zero, frozen.state.position[0])


def aux_calls(job: Job) -> int:
    """For each draw."""
    return int(job.target.has_aux and not job.target.carries_aux)


def added(totals: Totals, more: Totals) -> Totals:
    counts = (old + new for old, new in zip(totals[:3], more[:3], strict=True))
    fault = more.fault.astype(totals.fault.dtype)
    return Totals._make([*counts, fault if more.num_nan + more.num_infinite else totals.fault])


def add_chunk(totals: Totals, chunk: Chunk, stride: Array, job: Job) -> Totals:
    xp, tally = namespace(chunk), chunk.tally
    extra, nan, infinite = (part.astype(totals.cost.dtype).sum() for part in tally[:3])
    cost = float(CHUNK * len(tally.fault)) * (stride + aux_calls(job))
    cost += extra
    example = tally.fault[(tally.num_nan + tally.num_infinite).argmax()]
    return Totals(
        totals.cost + cost,
        totals.num_nan + nan,
        totals.num_infinite + infinite,
        xp.where(nan + infinite > 0, example, totals.fault),
    )
