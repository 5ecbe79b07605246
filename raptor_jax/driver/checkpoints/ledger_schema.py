"""Which array goes under which name, in the two files of a run with a budget."""

from typing import Any

import numpy as np

from raptor_jax.base.backend import join, take
from raptor_jax.diagnostics.weighted import Runs
from raptor_jax.draw.records import Totals
from raptor_jax.draw.weighted import WeightedRun
from raptor_jax.fit.annealing import Tempering
from raptor_jax.fit.budget.ledger import Draws, Ledger, Search, Stage
from raptor_jax.fit.outcome import Notes
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.result.schema import MIXTURE, NOTES, TOTALS, Arrays, named, picked

_RUNS = "runs", "places", "lengths"
_DRAWS = "points", "values", "log_own", "log_totals", "proposals", *_RUNS
_PROPOSED = tuple(f"proposal_{name}" for name in MIXTURE)
_PROPOSALS = "proposal_sizes", "proposal_counts", "proposal_betas"
_TEMPERING = "beta", "centre", "radii"
_SEARCH = (
    *("untried", "is_cut", "is_flat", "num_climbs", "num_dry", "num_finds"),
    *("search_cost", "cost_of_finds"),
)
_COUNTS = "log_z", "spent", "first_spent", "first_cap", "num_steps", "num_settled", "is_frozen"
_WEIGHED = "points", "values", "point_weights", "modes"
_FIGURES = "borders", "log_z", "lack", "cap"


def _write_aux(leaves: list) -> Arrays:
    return {f"aux{index}": leaf for index, leaf in enumerate(leaves)}


def _read_aux(arrays: Arrays) -> list:
    return [arrays[f"aux{i}"] for i in range(sum(name.startswith("aux") for name in arrays))]


def write_ledger(ledger: Ledger) -> Arrays:
    mixtures, counts, betas = zip(*ledger.proposals, strict=True)
    return {
        **named(_DRAWS, ledger.draws[:-1]),
        **_write_aux(ledger.draws.aux),
        **named(_PROPOSED, join(*mixtures)),
        **named(_PROPOSALS, ([len(mixture.weights) for mixture in mixtures], counts, betas)),
        **named(MIXTURE, ledger.mixture),
        "needs": ledger.needs,
        **named(_TEMPERING, ledger.tempering),
        **named(_SEARCH, ledger.search),
        **named(_COUNTS, ledger[-len(_COUNTS) :]),
    }


def read_ledger(arrays: Arrays) -> Ledger:
    def plain(names: tuple[str, ...]) -> list[Any]:
        return [x if x.ndim else x.item() for x in picked(arrays, names)]

    sizes, counts, betas = (x.tolist() for x in picked(arrays, _PROPOSALS))
    whole, ends = Mixture(*picked(arrays, _PROPOSED)), np.cumsum(sizes)
    mixtures = [take(whole, slice(end - size, end)) for size, end in zip(sizes, ends, strict=True)]
    beta, centre, radii = picked(arrays, _TEMPERING)
    return Ledger(
        Draws._make([*picked(arrays, _DRAWS), _read_aux(arrays)]),
        tuple(map(Stage, mixtures, counts, betas)),
        Mixture(*picked(arrays, MIXTURE)),
        arrays["needs"],
        Tempering(beta[()], centre, radii),
        Search(*plain(_SEARCH)),
        *plain(_COUNTS),
    )


def write_outcome(outcome: WeightedRun) -> Arrays:
    return {
        **named(_WEIGHED, outcome[: len(_WEIGHED)]),
        **named(_RUNS, outcome.runs),
        **_write_aux(outcome.aux),
        **named(MIXTURE, outcome.mixture),
        **named(NOTES, outcome.notes),
        **named(TOTALS, outcome.totals),
        **named(_FIGURES, outcome[-len(_FIGURES) :]),
    }


def read_outcome(arrays: Arrays) -> WeightedRun:
    return WeightedRun._make(
        [
            *picked(arrays, _WEIGHED),
            Runs(*picked(arrays, _RUNS)),
            _read_aux(arrays),
            Mixture(*picked(arrays, MIXTURE)),
            Notes(*picked(arrays, NOTES)),
            Totals(*picked(arrays, TOTALS)),
            *picked(arrays, _FIGURES),
        ]
    )
