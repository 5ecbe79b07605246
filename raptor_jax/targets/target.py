"""The record that every target constructor returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike


class Answers(NamedTuple):
    """The exact numbers of a target; `Target` documents each."""

    mean: np.ndarray | None = None
    deviation: np.ndarray | None = None
    log_evidence: float | None = None
    mode_weights: np.ndarray | None = None
    mode_means: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Target:
    """A density, a box around its mass, and whatever is known exactly about it.

    An answer that is not known is None. The numbers are NumPy float64, and are computed when one
    of them is first read.

    Attributes:
        logdensity_fn: one (d,) vector to a scalar of the same dtype.
        dimension: d.
        bounds: (lower, upper), each (d,): a box that holds all but negligible mass.
        mode_of: draws (..., d) to NumPy labels (...) that index `mode_weights`.
        draw: (key, num_draws) to independent exact draws (num_draws, d).
        cdf: points (..., d) to the joint distribution function (...).

    Example:
        >>> from raptor_jax import targets
        >>> target = targets.banana(dimension=2)
        >>> target.deviation.round(3).tolist()
        [10.0, 14.177]
    """

    logdensity_fn: Callable[[ArrayLike], Array]
    dimension: int
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    mode_of: Callable[[ArrayLike], np.ndarray] | None = None
    draw: Callable[[Array | int, int], Array] | None = None
    cdf: Callable[[ArrayLike], Array] | None = None
    _solve: Callable[[], Answers] = field(default=Answers, repr=False)

    @cached_property
    def _answers(self) -> Answers:
        return self._solve()

    @property
    def mean(self) -> np.ndarray | None:
        """The mean of each coordinate, (d,)."""
        return self._answers.mean

    @property
    def deviation(self) -> np.ndarray | None:
        """The standard deviation of each coordinate, (d,)."""
        return self._answers.deviation

    @property
    def log_evidence(self) -> float | None:
        """The log of the integral of exp(logdensity_fn)."""
        return self._answers.log_evidence

    @property
    def mode_weights(self) -> np.ndarray | None:
        """The probability of each label of `mode_of`, (modes,)."""
        return self._answers.mode_weights

    @property
    def mode_means(self) -> np.ndarray | None:
        """The mean within each label of `mode_of`, (modes, d)."""
        return self._answers.mode_means
