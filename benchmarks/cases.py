"""The problems that the benchmarks pose, by name."""

import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

import raptor_jax as rj
from benchmarks import criteria, logistic
from benchmarks.case import Case
from benchmarks.measures import Answers
from benchmarks.posteriors import POSTERIORS, data_path
from benchmarks.problems import (
    awkward,
    curved,
    galaxies,
    hierarchy,
    orbit,
    scales,
    sensors,
    series,
    shrinkage,
    simple,
    wells,
    wide,
)


def from_target(
    target: rj.targets.Target,
    groupings: Sequence[Sequence[int]] = (),
    mode_means: np.ndarray | None = None,
) -> Case:
    """`mode_means` stands in for the target's own."""

    def answers() -> Answers:
        known = target.mean, target.deviation, target.mode_weights, target.log_evidence
        return Answers(*known, mode_means=target.mode_means if mode_means is None else mode_means)

    where = {"bounds": target.bounds, "mode_of": target.mode_of, "groupings": groupings}
    return Case(target.logdensity_fn, answers, **where)


def _mirrored(target: rj.targets.Target, centre: np.ndarray) -> Case:
    """Two modes, with their means at -centre and +centre."""
    return from_target(target, [range(2)], np.stack([-centre, centre]))


def _loh() -> Case:
    return from_target(rj.targets.loh(*loh_counts()), [range(2)])._replace(limits=criteria.LOH)


def _forty_modes() -> Case:
    """The closest two modes are 2.4 deviations apart, and may count as one."""
    means = np.random.default_rng(0).uniform(-40, 40, (40, 2))
    distances = np.linalg.norm(means[:, None] - means, axis=-1) + np.diag(np.full(40, np.inf))
    first, second = sorted(np.unravel_index(distances.argmin(), distances.shape))
    joined = np.insert(np.arange(39), second, first)
    return from_target(rj.targets.forty_modes(), [range(40), joined], means)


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

    return _mirrored(target, np.full(target.dimension, 2.0))._replace(starts=starts)


def _funnel() -> Case:
    """Only v is judged: the other coordinates have tails too heavy for their moments to settle."""
    target = rj.targets.funnel()
    return Case(
        target.logdensity_fn,
        lambda: Answers(target.mean[:1], target.deviation[:1], None, target.log_evidence),
        position=np.zeros(target.dimension),
        quantities=lambda draws: draws[:, :1],
        groupings=[[0]],
        limits=criteria.MOMENTS,
    )


def _real(name: str) -> Case:
    model = POSTERIORS[name]()
    moments = (np.array([by[key] for key in model.means]) for by in (model.means, model.deviations))
    answers = Answers(*moments, np.full(2, 0.5) if model.mode_of else None)

    def quantities(draws: Any) -> np.ndarray:
        named = model.quantities(draws)
        return np.column_stack([named[key] for key in model.means])

    return Case(
        model.logdensity_fn,
        lambda: answers,
        model.position,
        model.bounds,
        quantities=quantities,
        mode_of=model.mode_of,
        groupings=[range(2 if model.mode_of else 1)],
        limits=criteria.MOMENTS,
    )


def _logistic() -> Case:
    judged = {"groupings": [[0]], "limits": criteria.MOMENTS}
    return Case(logistic.density(), logistic.answers, np.zeros(logistic.DIMENSION), **judged)


BOXED: dict[str, Callable[[], Case]] = {
    "loh": _loh,
    "two_scales_20": lambda: _mirrored(rj.targets.two_scales(20), np.ones(20)),
    "two_scales_50": lambda: _mirrored(rj.targets.two_scales(50), np.ones(50)),
    "forty_modes": _forty_modes,
    "banana": lambda: from_target(rj.targets.banana(), [[0, 0]]),
    "shells": lambda: _mirrored(rj.targets.shells(), 3.5 * np.eye(5)[0]),
}
MULTIMODAL: dict[str, Callable[[], Case]] = {
    "sensors_4": lambda: sensors.published("sensors_4"),
    "sensors_8": lambda: sensors.published("sensors_8"),
    "galaxies": galaxies.galaxies,
    "orbit": orbit.orbit,
}
WIDE: dict[str, Callable[[], Case]] = {
    "many_wells_32": wells.many_wells,
    "gaussians_50": lambda: from_target(rj.targets.many_gaussians(50), [range(40)]),
    "gaussians_200": lambda: from_target(rj.targets.many_gaussians(200), [range(40)]),
    "students_50": lambda: from_target(rj.targets.many_students(50), [range(10)]),
    "students_200": lambda: from_target(rj.targets.many_students(200), [range(10)]),
    "two_skewed_500": wide.two_skewed_modes,
}
UNBOXED: dict[str, Callable[[], Case]] = {
    "centred_schools": scales.schools,
    "groups_1000": scales.groups,
    "crossed": scales.crossed,
    "local_level": scales.local_level,
    "horseshoe": shrinkage.horseshoe,
}
CASES: dict[str, Callable[[], Case]] = {
    **BOXED,
    **UNBOXED,
    "two_phases_100": lambda: series.two_phases(100),
    "two_phases_500": lambda: series.two_phases(500),
    **WIDE,
    "coupled_wells_32": wells.coupled_wells,
    "turned_wells_32": lambda: wells.coupled_wells(angle=0.5),
    "many_wells_100": lambda: wells.many_wells(100),
    "rotated_skewed_200": lambda: wide.two_skewed_modes(200, is_rotated=True),
    "hierarchy": hierarchy.hierarchy,
    "centred_hierarchy": lambda: hierarchy.hierarchy(is_centred=True),
    "shells_30": lambda: _mirrored(rj.targets.shells(dimension=30), 3.5 * np.eye(30)[0]),
    "needle": _needle,
    "funnel": _funnel,
    **{name: lambda name=name: _real(name) for name in POSTERIORS},
    "logistic": _logistic,
    **MULTIMODAL,
    "egg_box": lambda: from_target(rj.targets.egg_box(), [range(18)]),
    "log_gamma_10": lambda: from_target(rj.targets.log_gamma(10), [range(4)]),
    "log_gamma_30": lambda: from_target(rj.targets.log_gamma(30), [range(4)]),
    "rosenbrock_10": lambda: from_target(rj.targets.rosenbrock(10)),
    "demo": simple.demo,
    "valley": simple.valley,
    "twisted_40": simple.twisted,
    "simplex": awkward.simplex,
    "ordered": awkward.ordered,
    "ripples": awkward.ripples,
    "slivers": awkward.slivers,
    "spike": awkward.spike,
}
FAMILIES: dict[str, Callable[[int], Case]] = {
    "networks": sensors.other_network,
    "curved": curved.curved,
}
"""Each takes the seed that picks its member."""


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
