"""The record of one problem: what a sampler is given, and how its result is judged."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import raptor_jax as rj
from benchmarks import criteria, measures
from benchmarks.measures import Answers


class Case(NamedTuple):
    """What a sampler is given, and how its draws are judged.

    Attributes:
        logdensity_fn: called as `logdensity_fn(position, *args)`.
        answers: computes the moments of the `quantities`, and whatever else is known.
        starts: a seed to the starts for that run.
        quantities: NumPy draws with one leading axis to the values that are judged, (draw, q).
        mode_of: such draws to their true labels.
        groupings: the right ways to count the modes, each giving every label's mode. There is
            none if the count is unknown.
        limits: the largest errors of a right run.
    """

    logdensity_fn: Callable[..., jax.Array]
    answers: Callable[[], Answers]
    position: Any = None
    bounds: tuple[Any, Any] | None = None
    starts: Callable[[int], np.ndarray] | None = None
    quantities: Callable[[Any], np.ndarray] = np.asarray
    mode_of: Callable[[Any], np.ndarray] | None = None
    periodic: Any = None
    args: tuple = ()
    groupings: Sequence[Sequence[int]] = ()
    limits: Mapping[str, float] = criteria.EXACT

    def sample(self, seed: int, **options: Any) -> rj.Result:
        given = {
            "position": self.position,
            "bounds": self.bounds,
            "starts": self.starts(seed) if self.starts else None,
            "periodic": self.periodic,
            "args": self.args,
            "progress": False,
        }
        return rj.sample(seed, self.logdensity_fn, **given | options)

    def estimates(self, draws: Any, weights: np.ndarray | None = None) -> dict[str, Any]:
        labels = self.mode_of(draws) if self.mode_of else None
        return measures.estimates(self.quantities(draws), labels, weights)


def pooled(draws: Any) -> Any:
    """Leaves of shape (chain, draw, ...) as NumPy float64 with one leading axis."""
    return jax.tree.map(lambda x: np.asarray(x, np.float64).reshape(-1, *x.shape[2:]), draws)
