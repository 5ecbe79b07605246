"""Fitting each mode's map: first to its own draws, which are cheap, and then to chains."""

import functools
from collections.abc import Callable

import numpy as np

from raptor_jax.approximation.maps import Maps
from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.fit import settings
from raptor_jax.fit.maps import families, straightening
from raptor_jax.fit.maps.burn_in import Mode, from_sketch
from raptor_jax.fit.maps.hessians import lower_triangular
from raptor_jax.fit.maps.shaping import log_ratios, upright
from raptor_jax.fit.maps.shells import shell_about
from raptor_jax.fit.maps.slicing import window_about, with_warps
from raptor_jax.fit.maps.wells import Lattice, with_wells
from raptor_jax.fit.maps.work import Work, paired_normals
from raptor_jax.fit.paths import sound
from raptor_jax.fit.search.curvature import Peaks, conditional_scales
from raptor_jax.method.persistence import DIP

Sketcher = Callable[[Maps], Mode]


def sketcher(work: Work, key: Array, num_modes: int) -> Sketcher:
    """All draw the same normals, so modes of one shape get one map, and rigid jumps are exact."""

    @functools.cache
    def normals(number: int) -> Array:
        return paired_normals(
            streams.fold(key, number), work.problem.dimension, settings.SKETCH_DRAWS
        )

    return functools.partial(_sketch, work, normals, num_modes)


def over_wells(work: Work, key: Array, lattice: Lattice) -> Mode:
    like = Maps.diagonal(lattice.top, lattice.scales)._replace(wells=lattice.wells)
    maps = with_wells(work, upright(work, key, lattice.top, lattice.scales, like), lattice)
    return sketcher(work, key, 1)(maps)


def sketch_modes(work: Work, key: Array, first: Mode, peaks: Peaks) -> list[Mode]:
    """`first`, and a map for each distinct mode of the peaks; those that matter, heaviest first.

    The peaks are those of the density as `first` straightens it, without that mode's own.
    """
    tops, scales = (
        straightening.outer(first.maps, peaks.points.T)[0],
        conditional_scales(peaks.whitening),
    )
    sketch, like = sketcher(work, key, 1 + len(scales)), first.maps
    if len(scales) and work.window is not None and like.wells is None:
        # Burn-in put the seams of periodic coordinates where it saw no mass, but it saw one mode.
        work.window = window_about(work, np.column_stack([first.best, tops]))
        tops, centres = (work.window.unrolled(x) for x in (tops, like.centres.T))
        first = sketch(like := like._replace(centres=centres.T, window=work.window))

    def sketched(row: int, like: Maps) -> Mode:
        """A diagonal start suits most modes, but cannot grow into a fully correlated one."""
        mode = sketch(upright(work, key, tops[:, row], scales[row], like))
        if like.wells is not None or not mode.log_mass < peaks.log_masses[row] - settings.UNSEEN:
            return mode
        centres = straightening.inner(like, tops[:, [row]]).T
        plain = mode.maps._replace(centres=centres, quantiles=None)
        dense = sketch(plain.with_root(lower_triangular(peaks.axes[row])))
        return dense if dense.log_mass > mode.log_mass + settings.UNSEEN else mode

    def with_others(first: Mode) -> list[Mode]:
        others = [sketched(row, first.maps) for row in range(len(scales))]
        return _apart(work, _heavy([first, *others]))

    modes = with_others(first)
    if len(modes) > 1 and like.conditional is not None:
        # A funnel that straightens one mode may bend the others.
        plain = with_others(_refitted(work, first, like._replace(conditional=None)))
        modes = min(modes, plain, key=lambda choice: max(mode.roughness for mode in choice))
    shells = (shell_about(work, mode.maps, mode.sample) for mode in modes)
    return _heavy(modes + [sketch(shell) for shell in shells if shell])


def refined(work: Work, key: Array, modes: list[Mode]) -> list[Mode]:
    """Burn in where a sketch is rough: a map's own draws do not reach what it misses.

    If no chains have run in any, the heaviest gets them, however smooth it seems.
    It chooses the funnel, which all share. Wells are left to the frozen sampler.
    """
    done: list[Mode] = []
    is_untried, has_gradient = not any(x.step for x in modes), work.problem.is_differentiable
    for number, mode in enumerate(modes):
        if done and mode.maps.conditional is not done[0].maps.conditional:
            mode = _refitted(work, mode, done[0].maps)
        is_doubtful = mode.roughness > settings.SMOOTH or (is_untried and not done)
        if is_doubtful and mode.maps.wells is None and not mode.step and has_gradient:
            mode = from_sketch(work, streams.fold(key, number), mode, len(modes), not done)
        done.append(mode)
    return _apart(work, _heavy(done))


def _refitted(work: Work, mode: Mode, like: Maps) -> Mode:
    maps = families.of_low_rank(work, like, mode.sample.at(np.isfinite(mode.sample.values)))
    return mode._replace(maps=maps, ratios=log_ratios(maps, mode.sample), step=None)


def _heavy(modes: list[Mode]) -> list[Mode]:
    """Those that could matter, heaviest first."""
    lows, highs = np.array([(x.log_mass, x.most_mass + settings.NEGLIGIBLE) for x in modes]).T
    return [
        modes[row] for row in np.argsort(-lows, stable=True) if not highs[row] < np.nanmax(lows)
    ]


def _apart(work: Work, modes: list[Mode]) -> list[Mode]:
    """Those that lie clear of the nearest before them, if they hold mass or a valley parts the two.

    Any mode whose chains have come to rest goes first, and the smoother of two with like masses.
    """

    def place(mode: Mode) -> tuple[bool, float]:
        smoothness = 1 / (1 + mode.roughness / settings.NEEDS_FLOWS)
        return not (mode.step and mode.is_settled), -mode.log_mass - DIP * smoothness

    if len(modes) == 1:
        return modes
    least = modes[0].log_mass + np.log(settings.LEAST_LOSS)
    modes = sorted(modes, key=place)
    problem = straightening.straightened(work.problem, modes[0].maps)
    charts = [mode.maps._replace(conditional=None).chart() for mode in modes]
    middles = np.hstack([mode.middle for mode in modes])
    gaps = np.stack([np.log1p(chart.pull(middles) ** 2).sum(0) for chart in charts])
    nearest = np.where(np.tri(len(modes), dtype=bool), np.inf, gaps).argmin(0)
    heights = work.paid(problem.values(middles))
    depths = work.paid(sound(problem, middles, middles[:, nearest])).depths
    is_apart = depths < np.minimum(heights, heights[nearest]) - DIP
    is_apart |= [mode.log_mass > least for mode in modes]
    is_apart &= [_is_clear_of(modes[near], mode) for near, mode in zip(nearest, modes, strict=True)]
    return _heavy([mode for row, mode in enumerate(modes) if is_apart[row] or not row])


def _is_clear_of(old: Mode, new: Mode) -> bool:
    """Whether their points lie apart, along the line between them or in distance from the old.

    Half of the points give the line, and the rest judge it: in hundreds of dimensions, any two sets
    of points lie apart along their own line.
    """
    chart = old.maps.chart()
    thinned = (
        x.sample.points[:, :: len(x.ratios) // settings.SKETCH_DRAWS or 1] for x in (old, new)
    )
    (start, own), (end, other) = (np.array_split(chart.pull(x), 2, 1) for x in thinned)
    line = np.median(end, 1) - np.median(start, 1)
    for measure in (lambda z: line @ z), (lambda z: np.log((z**2).sum(0))):
        (low, high), (lower, higher) = (np.quantile(measure(z), [0.1, 0.9]) for z in (own, other))
        if not (lower < high and low < higher):
            return True
    return False


def _sketch(work: Work, normals: Callable[[int], Array], num_modes: int, maps: Maps) -> Mode:
    """Reshape while that helps; then warp, once, and reshape again."""

    def drawn(maps: Maps, number: int) -> Mode:
        sample = work.sample(maps.chart().push(normals(number))[0])
        ratios = log_ratios(maps, sample)
        return Mode(maps, sample, ratios, ratios.mean())

    def merit(mode: Mode) -> float:
        return float(np.nan_to_num(mode.log_mass - mode.roughness / 2, nan=-np.inf))

    best, is_sliced, is_stalled = drawn(maps, 0), False, False
    for number in range(1, settings.SKETCH_ROUNDS):
        if best.roughness < settings.SMOOTH or (is_stalled and is_sliced):
            break
        least = settings.SETTLED + settings.MAP_GAIN * best.roughness
        if is_stalled:
            new, is_sliced = drawn(with_warps(work, best.maps, best.sample), number), True
            is_better = merit(new) > merit(best) + least  # a warp slows every step
        else:
            new = drawn(families.reshaped(work, best.maps, best.sample, num_modes), number)
            is_better = merit(new) > merit(best)
        is_stalled, best = not merit(new) > merit(best) + least, new if is_better else best
    return best
