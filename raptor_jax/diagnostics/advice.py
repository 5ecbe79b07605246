"""Turning a run's figures into warnings."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from raptor_jax.base.backend import Array, namespace
from raptor_jax.diagnostics.combinations import WellFigures
from raptor_jax.diagnostics.evidence import Evidence
from raptor_jax.diagnostics.mixing import Mixing
from raptor_jax.diagnostics.weighted import Reliability
from raptor_jax.fit import settings
from raptor_jax.fit.outcome import CARRIED, REFITTED, STALE, Notes
from raptor_jax.space.layout import Layout

MAX_ROUNDING = 0.2  # of a deviation: a position that rounds by more has a visibly wrong spread
_MAX_RHAT = 1.05
_MIN_SIZE = 200
_MIN_CROSSINGS = 30
_FULL_WEIGHT = 0.01  # a lighter mode needs fewer crossings for as small an error in its weight
_MAX_AT_BOUNDS = 2e-3
_NEAR_LIMIT = 2**28  # of int32: a tail of k^-1.2 has half as much mass from here to it as beyond
_MAX_UNCOVERED = 0.01  # the mass that is missed has been two or three times the share that is seen
_UNCOVERED_RATIO = 1000  # a chain waits about so many jumps to enter or leave such a p / q
_MOST_CHAINS = 0.75
_MAX_UNSEEN = 0.01  # below this, the errors are widened enough to cover what is unseen
_MORE_BUDGET, _LEAST_BUDGET = 4, 2000  # times the last; and for each dimension, for one mode
_SURE, _LEAST_RISE = 5.0, 0.25  # a rise in log density: in standard errors, and in its deviations
_MAX_EVIDENCE_ERROR = 0.2
_USUAL_DRAWS, _SHORT_EXCESS = 1000, 10  # the default; beyond an R-hat of 1.4, chains may be stuck
_LONG_ENOUGH = 50  # draws of a chain, for a verdict on it
_MORE_TIME = "The time ran out: raise max_seconds."
_USE_FLOAT64 = 'switch on float64 with jax.config.update("jax_enable_x64", True).'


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
    reliability: Reliability | None = None
    """For a run with a budget, whose draws are resampled from weighted points."""
    lattice: WellFigures | None = None
    """For a run whose modes are combinations of wells."""
    is_rising: Array = False
    """Whether the chains' log densities were still climbing while they drew."""


def share_uncovered(log_ratios: Array) -> Array:
    """The share of the draws, (chain, draw), with a huge p / q; zero if most chains get there.

    In many dimensions p / q varies hugely on a healthy run, and local moves go everywhere.
    """
    is_uncovered = (log_ratios > np.log(_UNCOVERED_RATIO)).astype(log_ratios.dtype)
    return is_uncovered.mean() * (is_uncovered.max(1).mean() < _MOST_CHAINS)


def is_rising(log_densities: Array) -> Array:
    """From the first half of the draws, (chain, draw), to the second."""
    count, half = len(log_densities), log_densities.shape[1] // 2
    if count < 2 * _SURE or not half:  # R-hat is then the only guard
        return np.False_
    rises = (log_densities[:, -half:] - log_densities[:, :half]).mean(1)
    least = _LEAST_RISE * log_densities[:, -half:].std()
    return (rises.mean() > _SURE * rises.std() / count**0.5) & (rises.mean() > least)


def _is_unmixed(figures: Figures, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The frozen coordinates, the modes that are seldom entered, and the high R-hats."""
    xp, found = namespace(figures), figures.parameters
    weights = xp.maximum(figures.modes.mean, figures.expected_weights)
    # A short run visits a small mode seldom, however well it mixes.
    possible = shape[0] * (shape[1] - 1) * weights * (1 - weights)
    wanted = _MIN_CROSSINGS * xp.minimum(weights / _FULL_WEIGHT, 1)
    is_rare = (figures.crossings < xp.minimum(wanted, possible / 4 - 3)) | (
        (figures.modes.rhat > _MAX_RHAT) & (possible > 10 * _MIN_CROSSINGS)
    )
    is_rare &= (weights > settings.LEAST_LOSS) & ((weights > settings.LEAST_LOSS).sum() > 1)
    is_frozen = (figures.num_frozen > 0) & (shape[1] >= _LONG_ENOUGH)
    return is_frozen, is_rare, (found.deviation > 0) & (found.rhat > _MAX_RHAT)


def with_honest_evidence(figures: Figures, shape: tuple[int, ...]) -> Figures:
    """Its error assumes draws from the target. Without those it has no bound.

    In a very short run, R-hat is too noisy to say so.
    """
    is_frozen, is_rare, is_high = (flags.any() for flags in _is_unmixed(figures, shape))
    is_unsound = is_frozen | is_rare | figures.is_rising | (is_high & (shape[1] >= _LONG_ENOUGH))
    is_unsound |= figures.share_uncovered > _MAX_UNCOVERED
    is_unsound |= figures.notes.warmth == STALE
    error = namespace(figures).where(is_unsound, np.inf, figures.evidence.error)[()]
    return figures._replace(evidence=figures.evidence._replace(error=error))


def advise(
    figures: Figures, layout: Layout, shape: tuple[int, int], is_plain: bool = True
) -> list[str]:
    """A failure of the chains comes first, and then each cause, with its remedy.

    What merely follows from a failure is left unsaid. `shape` is (chains, draws), and
    `is_plain` is as in `Layout.describe`.
    """
    notes, reliability = figures.notes, figures.reliability
    notes = notes if reliability is None else notes._replace(is_exhausted=False)
    causes = [*_on_density(figures, layout, is_plain), *advise_on_search(notes, layout)]
    causes += _on_precision(figures, layout)
    if reliability is not None:
        has_values = np.isfinite(figures.parameters.mean[-1])
        return [*causes, *(_on_budget(figures.notes, reliability) if has_values else ())]
    if figures.is_rising and not notes.is_flat.any():
        causes = list(_on_warm_start(notes))  # the rest were judged at draws not from the target
    else:
        causes += _on_coverage(figures)
    if not (failure := " ".join(_on_failure(figures, layout, shape))):
        return [*causes, *_on_accuracy(figures, layout, shape, has_cause=bool(causes))]
    return [f"{failure} {_remedy(figures, layout, shape, bool(causes))}", *causes]


def _remedy(figures: Figures, layout: Layout, shape: tuple[int, int], has_cause: bool) -> str:
    if has_cause:
        return "The next warning gives the likely cause."
    if figures.notes.is_late:
        return _MORE_TIME
    # R-hat squared, less one, falls as one over the length of chains that are merely short.
    is_frozen, is_rare, _ = _is_unmixed(figures, shape)
    excess = np.nanmax(figures.parameters.rhat**2 - 1, initial=0) / (_MAX_RHAT**2 - 1)
    is_short = excess * shape[1] < _USUAL_DRAWS and excess < _SHORT_EXCESS
    if is_short and not (figures.is_rising or is_frozen.any() or is_rare.any()):
        return f"They are too short for how slowly they move: raise num_draws to {_USUAL_DRAWS:,}."
    if layout.dtype == np.float32:
        return f"The precision of float32 may be the cause: {_USE_FLOAT64}"
    return "Raise effort to 4, for a longer warm-up and more steps between draws."


def _on_budget(notes: Notes, reliability: Reliability) -> Iterator[str]:
    size, unseen, cap = map(float, reliability[:3])
    faults = {
        f"the weighted points are worth only {size:,.0f} independent draws": size < _MIN_SIZE,
        f"the mixture still misses {unseen:.1%} of the mass that was seen, and more may lie "
        "unseen": unseen > _MAX_UNSEEN,
        f"only {int(notes.num_dry)} climbs in a row found nothing new, so modes may be "
        "missing": notes.is_exhausted,
    }
    reasons = [reason for reason, is_met in faults.items() if is_met]
    if reasons and notes.is_late:
        yield f"{int(cap):,} calls are too few for this problem: {'; '.join(reasons)}. {_MORE_TIME}"
    elif reasons:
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


def _on_density(figures: Figures, layout: Layout, is_plain: bool) -> Iterator[str]:
    if not np.isfinite(figures.parameters.mean[-1]):
        yield (
            "The log density is not finite at the draws, so they mean nothing. Pass a point "
            "inside the support in starts."
        )
    faults = {"NaN": figures.num_nan, "+inf": figures.num_infinite}
    if counts := [f"{kind} at {int(count):,}" for kind, count in faults.items() if count]:
        yield (
            f"The log density was {' and '.join(counts)} proposals near the draws, such as "
            f"{layout.describe(figures.fault, is_plain)}. They were treated as outside the "
            "support. If that is meant, make it -inf there, or bound the parameter; if not, the "
            "draws miss that region."
        )


def advise_on_search(notes: Notes, layout: Layout) -> Iterator[str]:
    """The warnings that warm-up alone can raise."""
    left_out, is_exhausted, is_flat, is_blank, *_ = notes
    if is_blank:
        yield (
            "The log density had the same low value everywhere that it was tried, so the draws "
            "are of that plateau. If it is a penalty outside a small support, pass a point inside "
            "in starts."
        )
    if is_flat.any():
        yield (
            f"The density does not fall off along {_listed(layout.names, is_flat)}, so it "
            "may be improper. Give it a proper prior."
        )
    if notes.is_cut.any():
        yield (
            f"The density is high or rising where the precision of "
            f"{_listed(layout.names, notes.is_cut)} runs out, at a bound or far out in a prior's "
            "transform, so mass may be lost beyond. Use float64, or widen that prior; otherwise "
            "use a log or logit scale."
        )
    if left_out > settings.LEAST_LOSS:
        yield (
            f"An estimated {left_out:.1%} of the mass was left out of the mixture: its components "
            "are too few, or it lacks some copies of a mode. Chains may never cross to that mass, "
            "so the weights or the evidence can be wrong. Raise num_components, or pass a point "
            "in each mode in starts."
        )
    yield from _on_warm_start(notes)
    if is_exhausted and notes.is_late:
        yield f"The search was cut short, so modes may be missing. {_MORE_TIME}"
    elif is_exhausted:
        yield (
            "The search was still finding new modes when it reached its limit, so some are "
            "probably missing. Raise effort."
        )


def _on_warm_start(notes: Notes) -> Iterator[str]:
    if notes.warmth == STALE:
        yield (
            "The fit from warm_start no longer serves: a mode has changed its shape, or a new one "
            "has appeared. Under jax.jit or jax.vmap no full warm-up can take over, so repeat this "
            "fit outside them, or without warm_start."
        )


def describe_search(notes: Notes) -> Iterator[str]:
    """How hard the search looked. Checkpoints of format 1 do not record that.

    After n independent starts that found nothing new, a basin that draws 3 in n would have been met
    95 % of the time.
    """
    climbs, dry = int(notes.num_climbs), int(notes.num_dry)
    if notes.warmth == CARRIED:
        yield "Warm start: the earlier fit was carried over."
    elif notes.warmth == REFITTED:
        yield "Warm start: the earlier fit was not carried over, and a full one began at its modes."
    if dry > 0:
        plain = int(notes.num_independent)
        bound = (
            f"{plain:,} of those had independent starts, so a mode whose basin draws under 1 start "
            f"in {plain // 3:,} may be missing, however heavy it is."
            if plain >= 6
            else "A mode with a small basin may be missing, however heavy it is."
        )
        yield (
            f"Search: {climbs:,} climbs, and no new mode in the last {dry:,}. {bound} To look "
            "harder, raise effort, or pass starts."
        )
    elif climbs > 0:
        yield f"Search: {climbs:,} climbs, and the last of them still found a new mode."


def describe_gradient(notes: Notes) -> Iterator[str]:
    if reason := np.asarray(notes.gradient_fault).tobytes().decode():
        yield (
            f"The density's gradient was not used, since {reason}. The search took finite "
            "differences and the chains did without, which is slow in many dimensions."
        )


def _on_precision(figures: Figures, layout: Layout) -> Iterator[str]:
    epsilon, (mean, deviation, *_) = np.finfo(layout.dtype).eps, figures.parameters

    def remedy(in_float64: str) -> str:
        return "S" + _USE_FLOAT64[1:] if layout.dtype == np.float32 else in_float64

    if np.isfinite(mean[-1]) and epsilon * abs(mean[-1]) > 0.05:
        yield (
            f"Log densities near {mean[-1]:.3g} have lost precision in {layout.dtype}: they are "
            f"rounded by about {epsilon * abs(mean[-1]):.2g}, which distorts acceptance. "
            + remedy("Remove constant terms inside the density.")
        )
    is_coarse = figures.is_coarse | (epsilon * abs(mean[:-1]) > MAX_ROUNDING * deviation[:-1])
    if is_coarse.any() and figures.num_frozen.max() == 0:
        yield (
            f"The precision of {layout.dtype} is too coarse for the spread of "
            f"{_listed(layout.names, is_coarse)}. "
            + remedy("Measure these parameters from a point near their values.")
        )
    if (is_piled := figures.share_at_bounds > _MAX_AT_BOUNDS).any():
        piled = _listed(layout.names, is_piled, figures.share_at_bounds, ".1%")
        yield (
            f"Some of the mass lies closer to a bound than the precision of {layout.dtype}, and is "
            f"partly lost. Draws at a bound: {piled}. "
            "Sample these parameters on a log or logit scale."
        )


def advise_on_counts(counts: dict[str, Array]) -> Iterator[str]:
    """From one fit's draws of its integers. A long tail may run past the end of int32."""
    for name, draws in counts.items():
        share = (abs(np.asarray(draws)) > _NEAR_LIMIT).mean((0, 1)).max(initial=0)
        if share > _MAX_AT_BOUNDS:
            yield (
                f"{share:.1%} of the draws of {name} are near the end of int32, and any mass "
                "beyond it is lost. Sample it as a real number, on a log scale."
            )


def _on_coverage(figures: Figures) -> Iterator[str]:
    if figures.share_uncovered > _MAX_UNCOVERED:
        yield (
            f"The mixture does not cover the target: {figures.share_uncovered:.1%} of the draws "
            "lie where it is far too thin, and more mass may lie beyond them, which no error "
            f"shows. {_MORE_TIME if figures.notes.is_late else 'Raise effort to 4 or more.'}"
        )


def _on_failure(figures: Figures, layout: Layout, shape: tuple[int, int]) -> Iterator[str]:
    is_frozen, is_rare, is_high = _is_unmixed(figures, shape)
    if figures.is_rising:
        yield "The chains have not reached the mass: their log density was still rising."
    elif is_high.any():
        listed = _listed(
            [*layout.names, "the log density"], is_high, figures.parameters.rhat, ".3g"
        )
        yield f"The chains disagree: R-hat is above {_MAX_RHAT} for {listed}."
    if is_frozen.any():
        yield (
            f"{figures.num_frozen.max()} of {shape[0]} chains are frozen: they never moved in "
            f"{_listed(layout.names, is_frozen)}."
        )
    if is_rare.any():
        names = [f"mode {index}" for index in range(len(is_rare))]
        yield (
            "Some chains seldom or never cross between modes, so the weights reflect where the "
            "chains started, and may be far off. Crossings into "
            f"{_listed(names, is_rare, -figures.crossings, ',d')}."
        )


def _on_accuracy(
    figures: Figures, layout: Layout, shape: tuple[int, int], has_cause: bool
) -> Iterator[str]:
    """Of chains that agree."""
    names, found, count = [*layout.names, "the log density"], figures.parameters, np.prod(shape)
    sizes = np.minimum(np.nan_to_num(found.effective_size, nan=1), count)
    if (is_low := ((found.deviation > 0) | (count == 1)) & (sizes < _MIN_SIZE)).any():
        yield (
            f"The effective sample size is below {_MIN_SIZE} for "
            f"{_listed(names, is_low, -sizes, '.0f')}. "
            + (_MORE_TIME if figures.notes.is_late else "Raise num_draws.")
        )
    # With one mode the draws do not rest on the fit, and the evidence's own error says the rest.
    has_modes = (figures.modes.mean > settings.LEAST_LOSS).sum() > 1
    if figures.evidence.error > _MAX_EVIDENCE_ERROR and has_modes and not has_cause:
        yield (
            f"The mixture fits the target poorly: the log evidence has an error of "
            f"{figures.evidence.error:.2g}, and mode weights may be off too. "
            + (_MORE_TIME if figures.notes.is_late else "Raise effort.")
        )
