"""What a fit hands to the chains that draw."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt8

from raptor_jax.base.backend import Array
from raptor_jax.fit.labelling.modes import Partition
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.peaks import unlisted
from raptor_jax.fit.search.starts import Probe
from raptor_jax.fit.search.survey import Survey
from raptor_jax.fit.tails import cut_off, flat_directions
from raptor_jax.method.persistence import LEAST_MODE
from raptor_jax.samplers.state import State
from raptor_jax.samplers.transported import transport_of

COLD, CARRIED, REFITTED, STALE = range(4)
"""Of a warm start: there was none; it served; it gave way to a full fit; it should have."""


class Notes(NamedTuple):
    """What warm-up learned of how far the run can be trusted."""

    left_out: Array
    """The share of the mass in peaks that got no component."""
    is_exhausted: Array
    """Whether the search stopped at its limit, while it was still finding modes."""
    is_flat: Bool[Array, " d"]
    """The coordinates along which the density does not fall off."""
    is_blank: Array
    """Whether the density had the same low value wherever it was tried."""
    num_climbs: Array
    num_dry: Array
    """The climbs since the last one that found a mode."""
    is_cut: Bool[Array, " d"]
    """The coordinates in which mass may lie where the precision has run out."""
    gradient_fault: UInt8[Array, " byte"] = np.zeros(0, np.uint8)
    """Why the density's gradient was of no use, in UTF-8, since a result holds only arrays."""
    is_late: Array = np.False_
    """Whether `max_seconds` cut anything short."""
    warmth: Array = np.int32(COLD)
    num_independent: Array = np.int32(0)
    """Of the `num_dry` climbs, those whose starts were drawn with no regard to the density."""

    def with_gradient_fault(self, reason: str) -> "Notes":
        return self._replace(gradient_fault=np.frombuffer(reason.encode(), np.uint8))


def take_notes(
    problem: Problem, probe: Probe, survey: Survey, left_out: Array, points: Array, values: Array
) -> tuple[Notes, int]:
    """`points` are draws from the target. Also returns the calls made."""
    is_flat, calls = flat_directions(problem, points, values)
    is_cut, more_calls = cut_off(problem, points, values)
    climbs, dry = (problem.population * count for count in (survey.num_rounds, survey.num_dry))
    left_out = problem.xp.maximum(left_out, unlisted(problem, survey.peaks))
    notes = Notes(left_out, survey.is_exhausted, is_flat, probe.is_blank, climbs, dry, is_cut)
    return notes._replace(num_independent=survey.num_independent), calls + more_calls


class Frozen(NamedTuple):
    """A tuned sampler, with its chains at draws from the target."""

    state: State
    stride: Array
    partition: Partition
    proposal_ratios: Float[Array, " n"]
    """log p - log q at draws from q, for the evidence; NaN where a draw is to be skipped."""
    notes: Notes
    cost: Array
    chain_ratios: Float[Array, "chain n"] = None
    """If the proposals' ratios include the work of flows, the same at draws from p."""

    @property
    def num_modes(self) -> int:
        transport = transport_of(self.state)
        weights = (transport.maps if transport else self.state.mixture).weights
        return len(set(self.partition.groups[weights > LEAST_MODE].tolist()))

    def noting(self, **notes: Array) -> "Frozen":
        return self._replace(notes=self.notes._replace(**notes))
