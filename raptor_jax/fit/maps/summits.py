"""What the search finds for transport maps, with work only in proportion to the dimension.

A summit has scales but no correlations, and ends are told apart by the valleys between them. Under
a lattice of wells, ends that differ only in their wells are one summit. Under a funnel, heights are
those of the straightened density, which is low in the neck.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from raptor_jax.approximation.maps import Maps
from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.fit import settings
from raptor_jax.fit.maps.burn_in import Mode
from raptor_jax.fit.maps.hessians import conditional_scales
from raptor_jax.fit.maps.shaping import log_ratios, upright
from raptor_jax.fit.maps.straightened import Straightened
from raptor_jax.fit.maps.wells import Lattice, is_top, with_wells
from raptor_jax.fit.maps.work import Sample, Work, paired_normals
from raptor_jax.fit.paths import pass_heights, sound
from raptor_jax.fit.search.climbing import Ends
from raptor_jax.fit.search.curvature import Peaks
from raptor_jax.fit.search.screening import with_screened
from raptor_jax.fit.search.starts import Probe, climbing_starts, units
from raptor_jax.fit.search.survey import Survey, search


class Summit(NamedTuple):
    top: Float[Array, " d"]
    height: float
    scales: Float[Array, " d"]
    maps: Maps
    log_mass: float
    """A lower bound."""
    hidden: float
    """How much more the log mass may be."""
    mode: Mode | None = None
    """If chains have run there."""


def find_summits(
    work: Work,
    key: Array,
    probe: Probe,
    baseline: Mode | None,
    first: Ends | None,
    lattice: Lattice | None,
) -> Survey[list[Summit]]:
    """Those that could matter, heaviest first. `first` are the ends of any climbs made already."""
    problem, density = work.problem, Straightened(work, baseline and baseline.maps.funnel)
    climber, found = SummitClimber(density, key, lattice), []
    starts = climbing_starts(problem, key, problem.population) if first is None else first.points
    if baseline is None:
        assert first is not None and lattice is not None
        starts[:, 0], scales = lattice.home, units(problem)
    else:
        starts[:, 0] = baseline.sample.points[:, baseline.sample.values.argmax()]
        scales = conditional_scales(baseline.sample)
    ends = climber.ends_from(starts, scales)
    if baseline is not None:
        top, hidden = (ends.points[:, 0], ends.values[0]), 2 * baseline.roughness
        found = [Summit(*top, scales, baseline.maps, baseline.log_mass, hidden, baseline)]
    found, num_new = climber.record(found, ends, scales)
    start = Survey.of(problem, found)._replace(
        num_rounds=np.int32(1), num_dry=np.int32(not num_new)
    )
    survey = search(problem, key, climber, start, probe.points[:, :1])
    return survey._replace(found=heavy(survey.found))


def summit_at(
    density: Straightened, key: Array, top: Array, scales: Array, lattice: Lattice | None = None
) -> Summit:
    work, outer = density.work, density.outer(top[:, None])
    like = Maps.diagonal(top, scales)._replace(wells=lattice and lattice.wells)
    maps = upright(work, key, outer[:, 0], scales, like._replace(funnel=density.funnel))
    scales = maps.scales[0]
    if lattice and lattice.holds(outer)[0]:
        maps = with_wells(work, maps, lattice)
    points = maps.chart().push(paired_normals(key, len(top), work.problem.population))[0]
    ratios = log_ratios(maps, Sample(points, work.values(points), None))
    roughness = np.fmin(ratios.var(), len(top))  # no correlations could make it more
    hidden = settings.HIDDEN_PER_AXIS * len(top) + settings.HIDDEN_PER_VARIANCE * roughness
    height = float(density.values(top[:, None])[0])
    return Summit(top, height, scales, maps, float(np.median(ratios)), float(hidden))


def heavy(summits: list[Summit]) -> list[Summit]:
    """Those that could matter, heaviest first."""
    summits = sorted(summits, key=lambda summit: -summit.log_mass)
    return [
        x for x in summits if not x.log_mass + x.hidden < summits[0].log_mass - settings.NEGLIGIBLE
    ]


@dataclasses.dataclass(frozen=True)
class SummitClimber:
    """The search's `Climber` for maps. Its calls are counted by the `Work`."""

    density: Straightened
    key: Array
    lattice: Lattice | None

    def steer(self, found: list[Summit], key: Array, starts: Array, _: Array) -> tuple[Array, int]:
        """Some starts are screened, and some lie beyond the centre, as seen from the summits.

        In many dimensions one mode can draw all the starts that are spread at random, for they are
        all about as far from it as from any other. A change of sign is the commonest cause of more.
        """
        work, summits = self.density.work, heavy(found)[: settings.COMPARED_PEAKS]
        if not summits:
            return starts, 0
        tops = self.density.outer(np.column_stack([summit.top for summit in summits]))
        if self.lattice is None and work.problem.sizes.screening_steps(1):
            axes, zeros = np.concatenate([x.maps.full_roots for x in summits]), 0 * tops[0]
            peaks = Peaks(tops.T, zeros, axes, np.linalg.inv(axes), zeros, zeros == 0, zeros, zeros)
            starts = work.paid(with_screened(work.problem, key, peaks, summits[0].scales, starts))
        centre = work.problem.hints.centre[:, None]
        which, reach = streams.uniform(key, (2, len(starts.T[1::8])), np.float64)
        offsets = tops[:, (which * len(summits)).astype(int)] - centre
        starts[:, 1::8] = work.problem.within_reach(centre - 2 * reach * offsets)
        return starts, 0

    def climb(self, found: list[Summit], starts: Array) -> tuple[list[Summit], int, int]:
        scales = heavy(found)[0].scales if found else units(self.density.work.problem)
        return *self.record(found, self.ends_from(starts, scales), scales), 0

    def tally(self, found: list[Summit]) -> tuple[int, bool]:
        return len(heavy(found)), len(found) >= 2 * settings.MAX_COMPONENTS

    def ends_from(self, starts: Array, scales: Array) -> Ends:
        """Climb on if most were cut short. Under a lattice, climb on from the home wells."""
        density, lattice = self.density, self.lattice
        ends = density.climbs(starts, scales)
        if ends.is_converged.mean() < 0.5 * density.work.problem.sizes.thrift:
            ends = density.climbs(density.outer(ends.points), scales)
        if lattice is None:
            return ends
        ends = density.climbs(lattice.folded(ends.points), scales)
        # A climb that had far to go may only now have reached some wells.
        places = lattice.wells.at(np.column_stack([lattice.home, ends.points]))
        is_home = lattice.holds(ends.points) & (places[:, 1:] == places[:, :1]).all(0)
        is_foreign = ~lattice.holds(ends.points) & is_top(ends, scales)
        return ends._replace(values=np.where(is_home | is_foreign, ends.values, -np.inf))

    def record(self, summits: list[Summit], ends: Ends, scales: Array) -> tuple[list[Summit], int]:
        """Add the ends that a valley parts from all summits, and count those that could matter."""
        summits, num_new, num_vain, problem = list(summits), 0, 0, self.density.work.problem
        is_pending = np.isfinite(ends.values)
        if summits:
            # A climb can stall on a wall, or where the floats run out.
            is_pending &= abs(scales[:, None] * ends.gradients).max(0) < settings.STEEP
            is_pending &= np.finfo(problem.chain_dtype).eps * abs(ends.values) < 1
            is_pending &= ~_is_on_top(summits, ends.points, ends.values)
            summits, is_pending = self._sifted(summits, ends, is_pending)

        for index in np.lexsort((-ends.values, ~ends.is_converged)):
            if not is_pending[index] or num_vain >= settings.VAIN_ENDS:
                continue
            point, value = ends.points[:, [index]], ends.values[[index]]
            if summits and self._is_on_slope(summits, point, value)[0]:
                continue
            guess = summits[0].scales if summits else settings.FIRST_SCALE * units(problem)
            end = summit_at(self.density, self.key, point[:, 0], guess, self.lattice)
            could_matter = _is_heavy(end, [*summits, end])
            if (new := self._confirmed(summits, end) if could_matter else end) is None:
                num_vain += 1
                continue
            old, is_heavy = self._overtaken(summits, new), _is_heavy(new, [*summits, new])
            num_new += is_heavy and not _is_heavy(old, summits)
            num_vain += not is_heavy
            summits = [*(summit for summit in summits if summit is not old), new]
            is_pending &= ~_is_on_top([new], ends.points, ends.values)
        return summits, num_new

    def _sifted(
        self, summits: list[Summit], ends: Ends, is_pending: Array
    ) -> tuple[list[Summit], Bool[Array, " n"]]:
        """The ends that are left. One that rises from where chains have run is their new top."""
        rows, is_pending = np.flatnonzero(is_pending), is_pending.copy()
        points, values = ends.points[:, rows], ends.values[rows]
        is_pending[rows] = ~self._is_on_slope(summits, points, values)
        heights = np.where(
            ~is_pending[rows] & (_nearest(summits, points, values) == 0), values, -np.inf
        )
        if summits[0].mode and heights.max(initial=-np.inf) > summits[0].height:
            summits[0] = summits[0]._replace(top=points[:, heights.argmax()], height=heights.max())
        return summits, is_pending

    def _confirmed(self, summits: list[Summit], new: Summit) -> Summit | None:
        """Where climbs under their own scales lead from `new`; `None` if that is to a known summit.

        Under another summit's scales, a climb can stall anywhere along a curved ridge.
        """
        density = self.density
        for _ in range(settings.RESTARTS):
            point, value, _, is_converged = density.climbs(
                density.outer(new.top[:, None]), new.scales
            )
            if not value[0] > new.height + settings.DIP:
                break
            if summits and self._is_on_slope(summits, point, value)[0]:
                return None
            new = summit_at(density, self.key, point[:, 0], new.scales, self.lattice)
        if is_converged[0] or not summits:
            return new
        tops, scales, wanted = _towards(summits, point, value)
        heights = density.work.paid(pass_heights(density.problem, point, tops, scales, wanted))
        return None if heights[0] >= wanted[0] else new

    def _overtaken(self, summits: list[Summit], new: Summit) -> Summit | None:
        """The nearest lower summit, if that was only a climb that stalled on the slope of `new`."""
        lower = [x for x in summits if x.height < new.height - settings.DIP and not x.mode]
        if not lower:
            return None
        old = lower[_distances(new, np.column_stack([summit.top for summit in lower])).argmin()]
        return (
            old if self._is_on_slope([new], old.top[:, None], np.array([old.height]))[0] else None
        )

    def _is_on_slope(self, summits: list[Summit], points: Array, values: Array) -> Array:
        if not len(values):
            return np.zeros(0, bool)
        tops, _, wanted = _towards(summits, points, values)
        return self.density.work.paid(sound(self.density.problem, points, tops)).depths >= wanted


def _is_heavy(summit: Summit | None, summits: list[Summit]) -> bool:
    return any(other is summit for other in heavy(summits))


def _squares(summit: Summit, points: Array) -> Float[Array, "n d"]:
    return ((points.T - summit.top) / summit.scales) ** 2


def _is_on_top(summits: list[Summit], points: Array, values: Array) -> Bool[Array, " n"]:
    """Near a summit, and no spike on its slope."""
    is_near = [_squares(x, points).sum(1) < settings.TOP_RADIUS**2 for x in summits]
    is_lower = [values < x.height + settings.TOP_RADIUS**2 for x in summits]
    return np.logical_and(is_near, is_lower).any(0)


def _distances(summit: Summit, points: Array) -> Float[Array, " n"]:
    """A climb can leave a few coordinates far out in a heavy tail, so those count for little."""
    return np.log1p(_squares(summit, points)).sum(1)


def _nearest(summits: list[Summit], points: Array, values: Array) -> Array:
    """Of the summits that are as high, or where chains have run."""
    is_open = [(x.height >= values - settings.DIP) | bool(x.mode) for x in summits]
    return np.where(is_open, [_distances(x, points) for x in summits], np.inf).argmin(0)


def _towards(summits: list[Summit], points: Array, values: Array) -> tuple[Array, Array, Array]:
    """The tops and scales of the nearest summits, and the heights that a path there must keep."""
    nearest = [summits[index] for index in _nearest(summits, points, values)]
    wanted = np.minimum(values, [x.height if x.mode else np.inf for x in nearest]) - settings.DIP
    return np.array([x.top for x in nearest]).T, np.array([x.scales for x in nearest]).T, wanted
