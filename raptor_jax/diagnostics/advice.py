"""Turning a run's figures into warnings."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from raptor_jax.base.backend import Array
from raptor_jax.diagnostics.combinations import WellFigures
from raptor_jax.diagnostics.evidence import Evidence
from raptor_jax.diagnostics.mixing import Mixing
from raptor_jax.diagnostics.weighted import Doubts
from raptor_jax.fit.outcome import Notes
from raptor_jax.space.layout import Layout

_MAX_RHAT = 1.05
_MIN_SIZE = 200
_MIN_CROSSINGS = 30
_FULL_WEIGHT = 0.01  # a lighter mode needs fewer crossings for as small an error in its weight
_MIN_WEIGHT = 1e-3  # a lighter mode changes no answer by much
_MAX_AT_BOUNDS = 2e-3
_MAX_UNCOVERED = 0.01  # the mass that is missed has been two or three times the share that is seen
_UNCOVERED_RATIO = 1000  # a chain waits about so many jumps to enter or leave such a p / q
_MOST_CHAINS = 0.75
_MAX_LACK = 0.01  # below this, the errors are widened enough to cover what is unseen
_MORE_BUDGET, _LEAST_BUDGET = 4, 2000  # times the last; and for each dimension, for one mode
_LONGER = "Raise thin or num_draws, raise effort for a better fit, or reparametrise the model."


class SamplingWarning(UserWarning):
    """A reason not to trust a run of `rj.sample`."""


class Figures(NamedTuple):
    """What the warnings are drawn from. Arrays over modes are ordered by weight."""

    parameters: Mixing
    """Of each coordinate, and last of the log density."""
    modes: Mixing
    crossings: Array
    expected_weights: Array
    """Of the modes, as warm-up estimated them."""
    num_frozen: Array
    is_coarse: Array
    """Whether the unconstrained scale's rounding is large beside some component's spread."""
    share_at_bounds: Array
    share_uncovered: Array
    evidence: Evidence
    notes: Notes
    num_nan: Array
    num_infinite: Array
    fault: Array
    doubts: Doubts | None = None
    """For a run with a budget, whose draws are resampled from weighted points."""
    lattice: WellFigures | None = None
    """For a run whose modes are combinations of wells."""


def share_uncovered(log_ratios: Array) -> Array:
    """The share of the draws, (chain, draw), with a huge p / q; zero if most chains get there.

    In many dimensions p / q varies hugely on a healthy run, and local moves go everywhere.
    """
    is_uncovered = (log_ratios > np.log(_UNCOVERED_RATIO)).astype(log_ratios.dtype)
    return is_uncovered.mean() * (is_uncovered.max(1).mean() < _MOST_CHAINS)


def advise(figures: Figures, layout: Layout, shape: tuple[int, int]) -> list[str]:
    """One sentence or two for each reason for doubt. `shape` is (chains, draws)."""
    notes, doubts = figures.notes, figures.doubts
    if doubts is None:
        rest = [*_on_modes(figures, shape), *_on_mixing(figures, layout, shape)]
    else:
        notes, rest = notes._replace(is_exhausted=False), list(_on_budget(notes, doubts))
    faults = *_on_density(figures, layout), *advise_on_search(notes, layout)
    return [*faults, *_on_precision(figures, layout), *rest]


def _on_budget(notes: Notes, doubts: Doubts) -> Iterator[str]:
    size, lack, cap = map(float, doubts[:3])
    faults = {
        f"the weighted points are worth only {size:,.0f} independent draws": size < _MIN_SIZE,
        f"the mixture still misses {lack:.1%} of the mass that was seen, and more may lie "
        "unseen": lack > _MAX_LACK,
        f"only {int(notes.num_dry)} climbs in a row found nothing new, so modes may be "
        "missing": notes.is_exhausted,
    }
    if reasons := [reason for reason, is_met in faults.items() if is_met]:
        least = _LEAST_BUDGET * len(notes.is_flat)
        suggested = int(max(_MORE_BUDGET * cap, least))
        yield (
            f"The budget of {int(cap):,} calls is too small for this problem: "
            f"{'; '.join(reasons)}. Try max_evaluations={suggested:_}; "
            "with a checkpoint, the calls made so far are kept."
        )


def _listed(names: list[str], mask: Array, badness: Array = None, form: str = "") -> str:
    """The worst few of the flagged names, each with its figure."""
    flagged = np.flatnonzero(mask)
    if badness is not None:
        flagged = flagged[np.argsort(-badness[flagged])]
    items = [names[i] + (f" ({abs(badness[i]):{form}})" if form else "") for i in flagged[:5]]
    return ", ".join(items) + (f" and {len(flagged) - 5} more" if len(flagged) > 5 else "")


def _on_density(figures: Figures, layout: Layout) -> Iterator[str]:
    if not np.isfinite(figures.parameters.mean[-1]):
        yield (
            "The log density is not finite at the draws, so they mean nothing. Pass a position or "
            "starts inside the support."
        )
    faults = {"NaN": figures.num_nan, "+inf": figures.num_infinite}
    if counts := [f"{kind} at {int(count):,}" for kind, count in faults.items() if count]:
        yield (
            f"The log density was {' and '.join(counts)} proposals near the draws, such as "
            f"{layout.describe(figures.fault)}. They were treated as outside the support. If that "
            "is meant, return -inf there or pass bounds; if not, the draws miss that region."
        )


def advise_on_search(notes: Notes, layout: Layout) -> Iterator[str]:
    """The doubts that warm-up alone can raise."""
    left_out, is_exhausted, is_flat, is_blank, *_ = notes
    if is_blank:
        yield (
            "The log density had the same low value everywhere that it was tried, so the draws "
            "are of that plateau. If it is a penalty outside a small support, pass a point inside "
            "in starts, or tighter bounds."
        )
    if is_flat.any():
        yield (
            f"The density does not fall off along {_listed(layout.names, is_flat)}, so it "
            "may be improper. Add a prior, or pass finite bounds."
        )
    if notes.is_cut.any():
        yield (
            f"The density is high or rising where the precision of "
            f"{_listed(layout.names, notes.is_cut)} runs out, at a bound or far out in a prior's "
            "transform, so mass may be lost beyond. Pass a transform of the unit cube through "
            "rj.unit_cube, in float64, or widen that prior; otherwise use a log or logit scale."
        )
    if left_out > _MIN_WEIGHT:
        yield (
            "More modes were found than there are components, and an estimated "
            f"{left_out:.1%} of the mass was left out of the mixture. Chains may never "
            "cross to it, so the weights reflect the starts. Raise "
            "num_components, or remove symmetries from the model."
        )
    if is_exhausted:
        yield (
            "The search was still finding new modes when it reached its limit, so some are "
            "probably missing. Raise effort, narrow the bounds, or pass starts."
        )


def describe_search(notes: Notes) -> Iterator[str]:
    """How hard the search looked. Checkpoints of format 1 do not record that.

    After n starts that found nothing new, a basin that draws 3 in n would have been met 95 % of
    the time.
    """
    climbs, dry = int(notes.num_climbs), int(notes.num_dry)
    if dry > 0:
        yield (
            f"Search: {climbs:,} climbs, and no new mode in the last {dry:,}. A mode whose basin "
            f"draws under 1 start in {dry // 3:,} may be missing, however heavy it is. To look "
            "harder, raise effort, narrow the bounds, or pass starts."
        )
    elif climbs > 0:
        yield f"Search: {climbs:,} climbs, and the last of them still found a new mode."


def _on_precision(figures: Figures, layout: Layout) -> Iterator[str]:
    epsilon, (mean, deviation, *_) = np.finfo(layout.dtype).eps, figures.parameters
    remedy = (
        'switch on float64 with jax.config.update("jax_enable_x64", True) and float64 positions.'
        if layout.dtype == np.float32
        else "rescale the model."
    )
    if np.isfinite(mean[-1]) and epsilon * abs(mean[-1]) > 0.05:
        yield (
            f"Log densities near {mean[-1]:.3g} have lost precision in {layout.dtype}: they are "
            f"rounded by about {epsilon * abs(mean[-1]):.2g}, which distorts acceptance. Remove "
            f"constant terms inside the density, or {remedy}"
        )
    is_coarse = figures.is_coarse | (epsilon * abs(mean[:-1]) > 0.2 * deviation[:-1])
    if is_coarse.any() and figures.num_frozen.max() == 0:
        yield (
            f"The precision of {layout.dtype} is too coarse for the spread of "
            f"{_listed(layout.names, is_coarse)}. Centre these parameters, tighten their "
            f"bounds, or {remedy}"
        )
    if (is_piled := figures.share_at_bounds > _MAX_AT_BOUNDS).any():
        piled = _listed(layout.names, is_piled, figures.share_at_bounds, ".1%")
        yield (
            f"Some of the mass lies closer to a bound than the precision of {layout.dtype}, and is "
            f"partly lost. Draws at a bound: {piled}. "
            f"Sample these parameters on a log or logit scale, or {remedy}"
        )


def _on_modes(figures: Figures, shape: tuple[int, int]) -> Iterator[str]:
    weights = np.maximum(figures.modes.mean, figures.expected_weights)
    # A short run visits a small mode seldom, however well it mixes.
    possible = shape[0] * (shape[1] - 1) * weights * (1 - weights)
    wanted = _MIN_CROSSINGS * np.minimum(weights / _FULL_WEIGHT, 1)
    is_rare = (figures.crossings < np.minimum(wanted, possible / 4 - 3)) | (
        (figures.modes.rhat > _MAX_RHAT) & (possible > 10 * _MIN_CROSSINGS)
    )
    is_rare &= weights > _MIN_WEIGHT
    if is_rare.any() and (weights > _MIN_WEIGHT).sum() > 1:
        names = [f"mode {index}" for index in range(len(weights))]
        yield (
            "The chains seldom or never cross between modes, so the weights reflect where the "
            "chains started and not the posterior. Crossings into "
            f"{_listed(names, is_rare, -figures.crossings, ',d')}. {_LONGER}"
        )


def _on_mixing(figures: Figures, layout: Layout, shape: tuple[int, int]) -> Iterator[str]:
    names, found = [*layout.names, "the log density"], figures.parameters
    is_frozen = np.append((figures.num_frozen > 0) & (shape[1] >= 50), False)
    if is_frozen.any():
        yield (
            f"{figures.num_frozen.max()} of {shape[0]} chains are frozen: they never moved in "
            f"{_listed(names, is_frozen)}, and have no effective size. Check the density for "
            "spikes and discrete parameters, or reparametrise the model."
        )
    varies = found.deviation > 0
    if (is_high := varies & (found.rhat > _MAX_RHAT)).any():
        yield (
            f"The chains disagree: R-hat is above {_MAX_RHAT} for "
            f"{_listed(names, is_high, found.rhat, '.3g')}. {_LONGER}"
        )
    sizes = np.minimum(np.nan_to_num(found.effective_size, nan=1), shape[0] * shape[1])
    if (is_low := (varies | (shape[0] * shape[1] == 1)) & ~is_frozen & (sizes < _MIN_SIZE)).any():
        yield (
            f"The effective sample size is below {_MIN_SIZE} for "
            f"{_listed(names, is_low, -sizes, '.0f')}. {_LONGER}"
        )
    if figures.share_uncovered > _MAX_UNCOVERED:
        yield (
            f"The mixture does not cover the target: {figures.share_uncovered:.1%} of the draws "
            "lie where it is far too thin, and more mass may lie beyond them, which no error "
            "shows. Raise effort to 4 or more, or num_components, or straighten thin curved ridges."
        )
    if figures.evidence.error > 0.2:
        yield (
            f"The mixture fits the target poorly: the log evidence has an error of "
            f"{figures.evidence.error:.2g}, and mode weights may be off too. Raise effort."
        )
