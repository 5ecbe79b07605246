"""Fitting each mode's map: first to its own draws, which are cheap, and then to chains."""

import functools
from collections.abc import Callable

import numpy as np

from raptor_jax.approximation.maps import Maps
from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.fit import settings
from raptor_jax.fit.maps import families
from raptor_jax.fit.maps.burn_in import Mode, from_sketch
from raptor_jax.fit.maps.shaping import log_ratios
from raptor_jax.fit.maps.shells import shell_about
from raptor_jax.fit.maps.slicing import window_about, with_warps
from raptor_jax.fit.maps.straightened import Straightened
from raptor_jax.fit.maps.summits import Summit, summit_at
from raptor_jax.fit.maps.work import Work, paired_normals
from raptor_jax.fit.paths import sound

Sketcher = Callable[[Maps], Mode]


def sketch_modes(work: Work, key: Array, summits: list[Summit]) -> list[Mode]:
    """A map for each distinct mode that could matter, heaviest first.

    All draw the same normals, so that modes of one shape get one map, and rigid jumps are exact.
    """
    count, density = settings.sketch_draws(len(summits)), Straightened(work, summits[0].maps.funnel)

    @functools.cache
    def normals(number: int) -> Array:
        return paired_normals(streams.fold(key, number), work.problem.dimension, count)

    sketch = functools.partial(_sketch, work, normals, len(summits))
    if len(summits) > 1 and work.window is not None:
        summits = _in_one_window(work, summits)
    modes = _apart(density, _heavy([x.mode or sketch(x.maps) for x in summits]))
    if len(modes) > 1 and density.funnel is not None:
        # A funnel that straightens one mode may bend the others.
        plain = [x._replace(top=density.outer(x.top[:, None])[:, 0]) for x in summits]
        others = [_without_funnel(work, key, summit, sketch) for summit in plain]
        others = _apart(Straightened(work, None), _heavy(others))
        if max(x.roughness for x in others) < max(x.roughness for x in modes):
            modes, summits, density = others, plain, Straightened(work, None)

    shells = (shell_about(work, mode.maps, mode.sample) for mode in modes)
    modes += [sketch(shell) for shell in shells if shell]
    for summit in summits:
        if summit.mode and (core := _core(density, key, summit, sketch)):
            is_astray = not summit.mode.is_settled and core.log_mass > summit.mode.log_mass
            modes = [core, *(x for x in modes if not (is_astray and x.step))]
    return _heavy(modes)


def refined(work: Work, key: Array, modes: list[Mode]) -> list[Mode]:
    """Burn in where a sketch is rough: a map's own draws do not reach what it misses.

    The heaviest mode chooses the funnel, which all share. Wells are left to the frozen sampler.
    """
    done: list[Mode] = []
    for number, mode in enumerate(modes):
        if done and mode.maps.funnel is not done[0].maps.funnel:
            mode = _refitted(work, mode, done[0].maps)
        if mode.roughness > settings.SMOOTH and not mode.step and mode.maps.wells is None:
            mode = from_sketch(work, streams.fold(key, number), mode, len(modes), not done)
        done.append(mode)
    return _apart(Straightened(work, done[0].maps.funnel), _heavy(done), is_strict=False)


def _refitted(work: Work, mode: Mode, like: Maps) -> Mode:
    maps = families.of_low_rank(work, like, mode.sample.at(np.isfinite(mode.sample.values)))
    return mode._replace(maps=maps, ratios=log_ratios(maps, mode.sample), step=None)


def _without_funnel(work: Work, key: Array, summit: Summit, sketch: Sketcher) -> Mode:
    if summit.mode:
        return _refitted(work, summit.mode, summit.maps._replace(funnel=None))
    return sketch(summit_at(Straightened(work, None), key, summit.top, summit.scales).maps)


def _in_one_window(work: Work, summits: list[Summit]) -> list[Summit]:
    """Burn-in put the seams of periodic coordinates where it saw no mass, but it saw one mode."""
    work.window = window = window_about(work, np.column_stack([x.top for x in summits]))

    def moved(summit: Summit) -> Summit:
        maps = summit.maps._replace(centres=window.unrolled(summit.maps.centres.T).T, window=window)
        return summit._replace(top=window.unrolled(summit.top[:, None])[:, 0], maps=maps, mode=None)

    return summits if summits[0].maps.wells else list(map(moved, summits))


def _core(density: Straightened, key: Array, summit: Summit, sketch: Sketcher) -> Mode | None:
    """Mass at the top of a mode that its chains never reached, such as a spike's."""
    assert summit.mode is not None
    core, (maps, _, ratios, *_) = summit_at(density, key, summit.top, summit.scales), summit.mode
    is_heavy = core.log_mass > summit.mode.log_mass + np.log(settings.LEAST_LOSS)
    if not is_heavy or maps.funnel is not density.funnel:
        return None
    mode = sketch(core.maps)
    is_missed = np.median(log_ratios(maps, mode.sample)) > ratios.max() + settings.UNSEEN
    return mode if is_missed else None


def _heavy(modes: list[Mode]) -> list[Mode]:
    """Those that could matter, heaviest first."""
    lows, variances = np.array([(mode.log_mass, mode.roughness) for mode in modes]).T
    highs = lows + settings.HIDDEN_PER_VARIANCE * variances + settings.NEGLIGIBLE
    return [
        modes[row] for row in np.argsort(-lows, stable=True) if not highs[row] < np.nanmax(lows)
    ]


def _apart(density: Straightened, modes: list[Mode], is_strict: bool = True) -> list[Mode]:
    """Those with a valley between their middle and that of the nearest one before them.

    Unless `is_strict`, one that lacks a valley stays if that other map does not cover it.
    """
    if len(modes) == 1:
        return modes
    charts = [mode.maps._replace(funnel=None).chart() for mode in modes]
    middles = np.hstack([chart.push(0 * modes[0].maps.centres.T)[0] for chart in charts])
    gaps = np.stack([np.log1p(chart.pull(middles) ** 2).sum(0) for chart in charts])
    nearest = np.where(np.tri(len(modes), dtype=bool), np.inf, gaps).argmin(0)
    heights = density.values(middles)
    depths = density.work.paid(sound(density.problem, middles, middles[:, nearest])).depths
    is_apart = depths < np.minimum(heights, heights[nearest]) - settings.DIP
    for row in np.flatnonzero(~is_apart & (not is_strict)):
        maps, _, ratios, *_ = modes[nearest[row]]
        is_apart[row] = np.median(log_ratios(maps, modes[row].sample)) > ratios.max()
    return [mode for row, mode in enumerate(modes) if is_apart[row] or not row]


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
