"""What is kept of a run, and the figures that follow from it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from raptor_jax.base.backend import Array, Tree, diagonal, join, namespace, one_hot, take
from raptor_jax.diagnostics import mixing
from raptor_jax.diagnostics.advice import Figures, is_rising, share_uncovered, with_honest_evidence
from raptor_jax.diagnostics.combinations import combine
from raptor_jax.diagnostics.evidence import log_evidence
from raptor_jax.driver.programs import Constrained
from raptor_jax.fit.outcome import Frozen
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.samplers.frozen import CHUNK, Chunk
from raptor_jax.samplers.transported import transport_of
from raptor_jax.space.bounds import Space
from raptor_jax.space.periodic import wrap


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


def keep(chunk: Chunk, constrained: Constrained) -> Kept:
    """But for the aux."""
    log_ratio = chunk.logdensity - chunk.log_q
    mode = chunk.label.astype(np.int16)
    logdensity = chunk.logdensity - constrained.log_jacobian
    return Kept(constrained.position, logdensity, log_ratio, mode, chunk.attempts.is_accepted, None)


def first_totals(frozen: Frozen) -> Totals:
    zero = 0 * frozen.cost
    return Totals(frozen.cost, zero, zero, frozen.state.position[0])


def add_chunk(totals: Totals, chunk: Chunk, stride: Array, has_aux: bool) -> Totals:
    xp, tally = namespace(chunk), chunk.tally
    extra, nan, infinite = (part.astype(totals.cost.dtype).sum() for part in tally[:3])
    cost = float(CHUNK * len(tally.fault)) * (stride + int(has_aux))
    cost += extra
    example = tally.fault[(tally.num_nan + tally.num_infinite).argmax()]
    return Totals(
        totals.cost + cost,
        totals.num_nan + nan,
        totals.num_infinite + infinite,
        xp.where(nan + infinite > 0, example, totals.fault),
    )


def assess(
    kept: Kept, frozen: Frozen, mixture: Mixture, totals: Totals, space: Space
) -> tuple[Figures, Float[Array, "mode d"], Int[Array, "chain draw"]]:
    """The run's figures, each mode's mean, and each draw's mode by its rank in weight."""
    xp, groups, dtype = namespace(kept), frozen.partition.groups, totals.cost.dtype
    members, transport = one_hot(groups, len(groups), dtype), transport_of(frozen.state)
    labels, expected, lattice = kept.mode, members @ mixture.weights.astype(dtype), None
    labels = groups[labels] if transport else labels  # its draws name their own maps
    heaviest = (members * mixture.weights[None]).argmax(1)
    centres = space.constrain(mixture.means[heaviest].T)[0].T
    if transport and transport.maps.wells is not None:
        labels, expected, lattice = combine(kept.position, labels, transport.maps, space)
        centres = np.broadcast_to(centres[0], (len(expected), centres.shape[1]))

    size = len(expected)
    modes = mixing.label_mixing(labels, size, dtype)
    order = xp.lexsort((-expected, -modes.mean))
    if lattice is not None:  # the pooled row goes last, but before the empty ones
        order = order[np.lexsort((order == size - 1, modes.mean[order] == 0))]
    chain_ratios = kept.log_ratio if frozen.chain_ratios is None else frozen.chain_ratios
    evidence = log_evidence(chain_ratios, frozen.proposal_ratios)
    figures = Figures(
        parameters=join(mixing.mixing(kept.position), mixing.mixing(kept.logdensity[:, :, None])),
        modes=take(modes, order),
        crossings=mixing.count_crossings(labels, size)[order],
        expected_weights=expected[order],
        num_frozen=mixing.count_frozen(kept.position),
        share_uncovered=share_uncovered(_some(kept.log_ratio) - evidence.value),
        evidence=evidence,
        notes=frozen.notes,
        lattice=lattice,
        is_rising=is_rising(_some(kept.logdensity)),
        **fault_figures(kept.position, mixture, totals, space, dtype),
    )
    means = mode_means(kept.position, labels, centres, space)
    figures = with_honest_evidence(figures, labels.shape)
    return figures, means[order], xp.argsort(order).astype(np.int16)[labels]


def _some(draws: Array) -> Array:
    return draws[:, :: max(draws.shape[1] // 128, 1)]


def mode_means(
    draws: Array, labels: Array, centres: Array, space: Space, weights: Array = None
) -> Float[Array, "K d"]:
    means = mixing.label_means(draws, labels, centres, space.periods, weights)
    if space.periods is None:
        return means
    middle = namespace(means).where(space.periods[None] > 0, space.columns.middle.T, 0)
    return middle + wrap((means - middle).T, space.periods).T


def fault_figures(
    draws: Array, mixture: Mixture, totals: Totals, space: Space, dtype: np.dtype
) -> dict[str, Array]:
    """Those of `Figures` that are about precision, and values that are not numbers."""
    rounding = float(np.finfo(draws.dtype).eps) * abs(mixture.means)
    is_coarse = rounding > 0.2 * namespace(mixture).sqrt(diagonal(mixture.covariances))
    floor, ceiling = space.columns.floor.T[None], space.columns.ceiling.T[None]
    return {
        "is_coarse": (is_coarse & (mixture.weights > 1e-3)[:, None]).any(0),
        "share_at_bounds": ((_some(draws) <= floor) | (_some(draws) >= ceiling)).mean(
            (0, 1), dtype
        ),
        "num_nan": totals.num_nan,
        "num_infinite": totals.num_infinite,
        "fault": space.constrain(totals.fault[:, None])[0][:, 0],
    }
