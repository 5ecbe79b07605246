"""All that a run with a budget has learned: its draws, the mixtures that made them, and the fit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from raptor_jax.base.backend import Array
from raptor_jax.fit.annealing import Tempering
from raptor_jax.fit.problem import Problem
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.mixture.student import StudentMixture


class Draws(NamedTuple):
    """Independent draws, one in each row."""

    points: Float[Array, "n d"]
    values: Float[Array, " n"]
    """log p as it came, NaN and all."""
    log_own: Float[Array, " n"]
    """The log density of the proposal that made the draw."""
    log_totals: Float[Array, " n"]
    """The log of the sum, over the settled proposals, of their counts times their densities."""
    proposals: Int[Array, " n"]
    runs: Int[Array, " n"]
    """Draws from one component in one batch are a run of Sobol' points, and share a number."""
    places: Int[Array, " n"]
    """In the run, whose points count even if a period cut them off."""
    lengths: Int[Array, " n"]
    """Of the run."""
    aux: list[Array]


class Stage(NamedTuple):
    mixture: Mixture
    num_draws: int
    beta: float
    """Of the target that it was fitted to."""


class Search(NamedTuple):
    """The record of the climbs."""

    untried: Float[Array, "d n"]
    """Starts that are still to be climbed from: the user's, and any of an earlier fit."""
    is_cut: Bool[Array, " d"]
    is_flat: Bool[Array, " d"]
    """These two are as in `Notes`."""
    num_climbs: int = 0
    num_dry: int = 0
    """The climbs since the last that found mass."""
    num_finds: int = 0
    cost: int = 0
    cost_of_finds: int = 0
    """The cost up to the last find."""


class Ledger(NamedTuple):
    draws: Draws
    proposals: tuple[Stage, ...]
    mixture: Mixture
    needs: Float[Array, " K"]
    """Where the last refit found q lacking. They sum to less than one, save after a new peak."""
    tempering: Tempering
    search: Search
    log_z: float
    """Of the tempered target."""
    spent: int
    first_spent: int
    first_cap: int
    """The calls spent, and the cap, when annealing last began."""
    num_steps: int = 0
    num_settled: int = 0
    is_frozen: bool = False
    """Whether the last proposal is the final one."""

    def student(self, problem: Problem, mixture: Mixture | None = None) -> StudentMixture:
        freedom = np.float64(problem.sizes.freedom)
        return StudentMixture.of(mixture or self.mixture, freedom, problem.periods)
