"""A posterior with an answer that does not come from the sampler."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import raptor_jax as rj
from benchmarks.case import Case


class Answer(NamedTuple):
    log_z: float
    error: float = 0.0
    distance: Callable[[rj.Result], float] | None = None
    """Of the draws from the truth, on the scale of a probability."""


class Problem(NamedTuple):
    sample: Callable[..., rj.Result]
    """Takes a seed, and options."""
    answer: Callable[[], Answer]
    cube: Case | None = None
    """The likelihood on the unit cube, for nested samplers."""


def total_variation(draws: Any, values: np.ndarray, log_masses: np.ndarray) -> float:
    shares = (np.ravel(draws)[:, None] == values).mean(0)
    return float(abs(shares - special.softmax(log_masses)).sum() + 1 - shares.sum()) / 2
