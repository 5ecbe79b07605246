"""The problems that the benchmarks pose, by name."""

import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

import raptor_jax as rj
from benchmarks import logistic, measures
from benchmarks.measures import Answers
from benchmarks.posteriors import POSTERIORS, data_path


class Case(NamedTuple):
    """What a sampler is given, and how its draws are judged.

    Attributes:
        answers: computes the moments of the `quantities`, and whatever else is known.
        starts: a seed to the starts for that run.
        quantities: NumPy draws with one leading axis to the values that are judged, (draw, q).
        mode_of: such draws to their true modes.
    """

    logdensity_fn: Callable[[Any], jax.Array]
    answers: Callable[[], Answers]
    position: Any = None
    bounds: tuple[Any, Any] | None = None
    starts: Callable[[int], np.ndarray] | None = None
    quantities: Callable[[Any], np.ndarray] = np.asarray
    mode_of: Callable[[Any], np.ndarray] | None = None

    def sample(self, seed: int, **options: Any) -> rj.Result:
        starts = self.starts(seed) if self.starts else None
        where = {"position": self.position, "bounds": self.bounds, "starts": starts}
        return rj.sample(seed, self.logdensity_fn, **where, progress=False, **options)

    def estimates(self, draws: Any, weights: np.ndarray | None = None) -> dict[str, Any]:
        labels = self.mode_of(draws) if self.mode_of else None
        return measures.estimates(self.quantities(draws), labels, weights)


def pooled(draws: Any) -> Any:
    """Leaves of shape (chain, draw, ...) as NumPy float64 with one leading axis."""
    return jax.tree.map(lambda x: np.asarray(x, np.float64).reshape(-1, *x.shape[2:]), draws)


def from_target(target: rj.targets.Target) -> Case:
    def answers() -> Answers:
        return Answers(target.mean, target.deviation, target.mode_weights, target.log_evidence)

    return Case(target.logdensity_fn, answers, bounds=target.bounds, mode_of=target.mode_of)


def loh_counts() -> np.ndarray:
    """The events and the trials."""
    return np.loadtxt(data_path("loh.dat")).T


def _needle() -> Case:
    """One start lies in the narrow mode, and 31 are spread over the box."""
    target = rj.targets.needle()

    def starts(seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        points = rng.uniform(*target.bounds, (32, target.dimension))
        points[rng.integers(32)] = rng.normal(-2, 0.3, target.dimension)
        return points

    return from_target(target)._replace(starts=starts)


def _funnel() -> Case:
    """Only v is judged: the other coordinates have tails too heavy for their moments to settle."""
    target = rj.targets.funnel()
    return Case(
        target.logdensity_fn,
        lambda: Answers(target.mean[:1], target.deviation[:1], None, target.log_evidence),
        position=np.zeros(target.dimension),
        quantities=lambda draws: draws[:, :1],
    )


def _real(name: str) -> Case:
    model = POSTERIORS[name]()
    moments = (np.array([by[key] for key in model.means]) for by in (model.means, model.deviations))
    answers = Answers(*moments, np.full(2, 0.5) if model.mode_of else None)

    def quantities(draws: Any) -> np.ndarray:
        named = model.quantities(draws)
        return np.column_stack([named[key] for key in model.means])

    where = model.position, model.bounds, None
    return Case(model.logdensity_fn, lambda: answers, *where, quantities, model.mode_of)


BOXED: dict[str, Callable[[], Case]] = {
    "loh": lambda: from_target(rj.targets.loh(*loh_counts())),
    "two_scales_20": lambda: from_target(rj.targets.two_scales(20)),
    "two_scales_50": lambda: from_target(rj.targets.two_scales(50)),
    "forty_modes": lambda: from_target(rj.targets.forty_modes()),
    "banana": lambda: from_target(rj.targets.banana()),
    "shells": lambda: from_target(rj.targets.shells()),
}
CASES: dict[str, Callable[[], Case]] = {
    **BOXED,
    "needle": _needle,
    "funnel": _funnel,
    **{name: lambda name=name: _real(name) for name in POSTERIORS},
    "logistic": lambda: Case(logistic.density(), logistic.answers, np.zeros(logistic.DIMENSION)),
}


def available(names: Iterable[str], cases: dict[str, Callable[[], Case]] = CASES) -> list[str]:
    """Those of `names` whose data is at hand. Says why any other is skipped."""
    found = []
    for name in names:
        try:
            cases[name]()
        except FileNotFoundError as error:
            print(f"{name} is skipped. {error}", file=sys.stderr)
        else:
            found.append(name)
    return found
