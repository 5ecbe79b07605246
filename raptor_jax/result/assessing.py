"""The figures of a run, from chains or from weighted points."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from raptor_jax.approximation.maps import Maps
from raptor_jax.base import streams
from raptor_jax.base.backend import (
    Array,
    Tree,
    count_labels,
    diagonal,
    join,
    namespace,
    one_hot,
    take,
)
from raptor_jax.diagnostics import mixing, weighted
from raptor_jax.diagnostics.advice import (
    MAX_ROUNDING,
    Figures,
    is_rising,
    share_uncovered,
    with_honest_evidence,
)
from raptor_jax.diagnostics.combinations import combine
from raptor_jax.diagnostics.evidence import Evidence, log_evidence
from raptor_jax.draw.records import ChainRun, Kept, Run, Totals
from raptor_jax.draw.weighted import WeightedRun
from raptor_jax.fit import settings
from raptor_jax.fit.warm.earlier import Earlier, Seeds
from raptor_jax.mixture.factored import Factored
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.samplers.transported import mixture_of, transport_of
from raptor_jax.space.bounds import Space
from raptor_jax.space.periodic import wrap


class Assessment(NamedTuple):
    """Modes are numbered by their rank in weight."""

    kept: Kept
    mixture: Mixture | Factored
    cost: Array
    figures: Figures
    mode_means: Float[Array, "mode d"]
    earlier: Earlier | None


def of_run(run: Run, space: Space, maps: Maps | None = None) -> Assessment:
    """Any `maps` may have wells."""
    kept, mixture, groups, proposal_ratios, notes, totals, chain_ratios, _, is_paired = run
    xp, dtype, labels, lattice = namespace(kept), totals.cost.dtype, kept.mode, None
    members = one_hot(groups, len(groups), dtype)
    expected, heaviest = (
        members @ mixture.weights.astype(dtype),
        (members * mixture.weights[None]).argmax(1),
    )
    centres = space.constrain(mixture.means[heaviest].T)[0].T
    if maps is not None and maps.wells is not None:
        labels, expected, lattice = combine(kept.position, labels, maps, space)
        centres = np.broadcast_to(centres[0], (len(expected), centres.shape[1]))

    size = len(expected)
    modes = mixing.label_mixing(labels, size, dtype)
    order = xp.lexsort((-expected, -modes.mean))
    if lattice is not None:  # the pooled row goes last, but before the empty ones
        order = order[np.lexsort((order == size - 1, modes.mean[order] == 0))]
    chain_ratios = kept.log_ratio if chain_ratios is None else chain_ratios
    evidence = log_evidence(chain_ratios, proposal_ratios, is_paired)
    figures = Figures(
        parameters=join(
            mixing.mixing(kept.position, space.periods), mixing.mixing(kept.logdensity[:, :, None])
        ),
        modes=take(modes, order),
        crossings=mixing.count_crossings(labels, size)[order],
        expected_weights=expected[order],
        num_frozen=mixing.count_frozen(kept.position),
        share_uncovered=share_uncovered(_some(kept.log_ratio) - evidence.value),
        evidence=evidence,
        notes=notes,
        lattice=lattice,
        is_rising=is_rising(_some(kept.logdensity)),
        **_fault_figures(kept.position, mixture, totals, space, dtype),
    )
    means = _mode_means(kept.position, labels, centres, space)
    figures = with_honest_evidence(figures, labels.shape)
    kept = kept._replace(mode=xp.argsort(order).astype(np.int16)[labels])
    return Assessment(kept, mixture, totals.cost, figures, means[order], None)


def of_chains(run: ChainRun, space: Space) -> Assessment:
    (kept, frozen, totals), groups = run, run.frozen.partition.groups
    transport = transport_of(frozen.state)
    named = kept._replace(mode=groups[kept.mode]) if transport else kept  # those name their maps
    plain = Run(
        named,
        mixture_of(frozen.state),
        groups,
        frozen.proposal_ratios,
        frozen.notes,
        totals,
        frozen.chain_ratios,
    )
    found = of_run(plain, space, transport.maps if transport else None)
    seeds = Seeds.of(kept.position, kept.logdensity, kept.mode, len(groups), space)
    # A warm start draws its own ratios, and asks only whether these were taken along flows.
    ratios = jax.tree.map(lambda x: x[:0], (frozen.proposal_ratios, frozen.chain_ratios))
    earlier = Earlier(seeds, frozen._replace(proposal_ratios=ratios[0], chain_ratios=ratios[1]))
    return found._replace(earlier=earlier)


def of_weighted(
    run: WeightedRun, space: Space, key: Array, shape: tuple[int, int], aux: Tree
) -> Assessment:
    """Draws of this `shape` are resampled from the points. `aux` gives its structure."""
    weights, mixture, dtype = run.weights, run.mixture, space.lower.dtype
    names, labels = np.unique(run.modes, return_inverse=True)
    order = np.argsort(-count_labels(labels, len(names), weights), stable=True)
    labels, size = np.argsort(order)[labels], len(names)
    rows = weighted.lay_out(streams.fold(key, 2**31), weights, labels, shape)
    points, log_jacobians = space.constrain(run.points.T)
    position = np.clip(points.astype(dtype), space.columns.floor, space.columns.ceiling).T[rows]
    logdensity = (run.values - log_jacobians).astype(dtype)[rows]
    is_new = (np.diff(rows.reshape(-1), prepend=-1) != 0).reshape(shape)
    own = jax.tree.unflatten(jax.tree.structure(aux), take(run.aux, rows))
    kept = Kept(position, logdensity, None, labels.astype(np.int16)[rows], is_new, own)

    quarters, unseen = weighted.Quarters.of(run.runs), run.unseen
    drawn = quarters._replace(cells=quarters.cells[rows])
    reliability = weighted.Reliability(1 / (weights @ weights), unseen, run.cap, drawn)
    modes = weighted.shares(quarters, weights, labels, unseen, run.borders[names[order]])
    error = np.hypot(quarters.error_of_sum(weights), unseen)
    error = np.hypot(error, np.finfo(dtype).eps * run.log_z)
    error = np.where(reliability.effective_size < weighted.LEAST_SIZE, np.inf, error)[()]
    periods = None if space.periods is None else np.append(space.periods, 0)
    figures = Figures(
        parameters=weighted.moments(np.dstack([position, logdensity]), reliability, periods),
        modes=modes,
        crossings=mixing.count_crossings(kept.mode, size),
        expected_weights=modes.mean,
        num_frozen=np.zeros(len(points), int),
        share_uncovered=np.zeros(()),
        evidence=Evidence(run.log_z[()], error),
        notes=run.notes,
        reliability=reliability,
        **_fault_figures(position, mixture, run.totals, space, dtype),
    )
    centres = space.constrain(mixture.means[names[order]].T)[0].T
    means = _mode_means(points.T[None], labels[None], centres, space, weights)
    earlier = Earlier(Seeds.of(position, logdensity, kept.mode, size, space), None)
    mixture = Mixture(*(part.astype(dtype) for part in mixture))
    return Assessment(kept, mixture, run.totals.cost, figures, means, earlier)


def _some(draws: Array) -> Array:
    return draws[:, :: max(draws.shape[1] // 128, 1)]


def _mode_means(
    draws: Array, labels: Array, centres: Array, space: Space, weights: Array = None
) -> Float[Array, "K d"]:
    means = mixing.label_means(draws, labels, centres, space.periods, weights)
    if space.periods is None:
        return means
    middle = namespace(means).where(space.periods[None] > 0, space.columns.middle.T, 0)
    return middle + wrap((means - middle).T, space.periods).T


def _fault_figures(
    draws: Array, mixture: Mixture | Factored, totals: Totals, space: Space, dtype: np.dtype
) -> dict[str, Array]:
    """Those of `Figures` that are about precision, and values that are not numbers."""
    rounding = float(np.finfo(draws.dtype).eps) * abs(mixture.means)
    variances = (
        diagonal(mixture.covariances) if isinstance(mixture, Mixture) else mixture.rough_variances
    )
    is_coarse = rounding > MAX_ROUNDING * namespace(mixture).sqrt(variances)
    floor, ceiling = space.columns.floor.T[None], space.columns.ceiling.T[None]
    return {
        "is_coarse": (is_coarse & (mixture.weights > settings.LEAST_LOSS)[:, None]).any(0),
        "share_at_bounds": ((_some(draws) <= floor) | (_some(draws) >= ceiling)).mean(
            (0, 1), dtype
        ),
        "num_nan": totals.num_nan,
        "num_infinite": totals.num_infinite,
        "fault": space.constrain(totals.fault[:, None])[0][:, 0],
    }
