"""A short run of Gibbs sweeps, to learn each integer's frequencies and what follows it."""

import itertools

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.fit.search.starts import probe, units
from raptor_jax.fit.testing import Tester
from raptor_jax.space.integers import Dependent, Treatment

_FEWEST = 4  # integers: the mixture has components enough for fewer
_SWEEPS, _THIN = 240, 6  # the first third is discarded
_LEAST_SHARE = 0.002  # of a cell, so that a value which the sweeps missed can still be found
_ACCEPTANCE, _RATE = 0.35, 1.5  # of a walk in one coordinate, and of its tuning
_STEP_RANGE = 30  # from a walk's least step to its largest, since the integers change its scale
_LEAST_GAIN = 0.01  # nats a draw for a parent or a leader; the sweeps' noise gives a fifth of that
_BORROWED = 2  # draws, by which a rare cell leans on the rest


def matched(tester: Tester, key: Array, few: Treatment) -> Treatment | None:
    if len(few.rows) < _FEWEST or (points := _swept(tester, key, few)) is None:
        return None
    space, counts = tester.problem.space, np.array(few.counts)[:, None]
    cells = np.minimum(counts / (1 + np.exp(-points[list(few.rows)])), counts - 1).astype(int)
    values = np.arange(counts.max())
    shares = (cells[..., None] == values).mean(1) + _LEAST_SHARE * (values < counts)
    shares /= shares.sum(1, keepdims=True)
    rows = np.flatnonzero(~space.is_finite & (space.direction == 0) & (points.std(1) > 0))
    dependents = _dependents(points, rows, cells, len(values))
    return few._replace(shares=tuple(map(tuple, shares.tolist())), dependents=dependents)


def _swept(tester: Tester, key: Array, few: Treatment) -> Float[Array, "d n"] | None:
    """Metropolis within Gibbs, with a fresh value for an integer and a step for the rest."""
    problem = tester.problem
    points, values, _, cost = probe(problem, key)
    tester.cost += cost
    if not (is_finite := np.isfinite(values)).any():
        return None
    chosen, kept = np.resize(np.flatnonzero(is_finite), problem.population), []
    points, values, steps = points[:, chosen], values[chosen], np.array(units(problem))
    count = max(round(_SWEEPS * min(problem.sizes.effort, 1)), 3 * _THIN)
    for sweep in range(count):
        noise = streams.uniform(streams.fold(key, 1000 + sweep), (3, *points.shape), np.float64)
        for row, (own, size, chance) in enumerate(noise.swapaxes(0, 1)):
            moved, logistic, is_integer = points.copy(), np.log(own / (1 - own)), row in few.rows
            moved[row] = (
                logistic if is_integer else points[row] + steps[row] * _STEP_RANGE**size * logistic
            )
            gains = (new := tester.values(moved)) - values
            gains += _log_logistic(points[row]) - _log_logistic(logistic) if is_integer else 0
            is_accepted = np.log(chance) < gains
            points, values = (
                np.where(is_accepted, moved, points),
                np.where(is_accepted, new, values),
            )
            steps[row] *= np.exp(_RATE * (is_accepted.mean() - _ACCEPTANCE) * (not is_integer))
        kept += [points] * (sweep % _THIN == 0)
        if problem.watch.is_late():
            break
    return np.hstack(kept[len(kept) // 3 :])


def _log_logistic(free: Float[Array, " n"]) -> Float[Array, " n"]:
    return -abs(free) - 2 * np.log1p(np.exp(-abs(free)))


def _dependents(points: Array, rows: Array, cells: Int[Array, "row n"], size: int) -> tuple:
    """Greedily, by the likelihood of a normal fit: one parent, a second, and then a leader."""
    found: dict[int, Dependent] = {}

    def best(row: int, options: list[tuple], old: tuple, level: float) -> tuple[tuple, float]:
        costs = [_fitted(points, cells, size, row, *option)[1] for option in options]
        is_better = min(costs, default=np.inf) < level - _LEAST_GAIN
        return (options[np.argmin(costs)], min(costs)) if is_better else (old, level)

    for row in rows.tolist():
        alone, numbers = np.log(points[row].std()), range(len(cells))
        own, level = best(row, [((i, i), row) for i in numbers], (), alone)
        if not own:
            continue
        own, level = best(row, [((own[0][0], i), row) for i in numbers], own, level)
        leaders = [x.row for x in found.values() if x.leader == x.row and {*x.parents} & {*own[0]}]
        options = itertools.product([own[0], *(found[x].parents for x in leaders)], leaders)
        found[row] = _fitted(points, cells, size, row, *best(row, list(options), own, level)[0])[0]
    return tuple(found.values())


def _fitted(
    points: Array, cells: Array, size: int, row: int, parents: tuple[int, int], leader: int
) -> tuple[Dependent, float]:
    """With the mean log scale that is left. A row that leads itself has no leader."""
    pairs = cells[parents[0]] * size + cells[parents[1]]
    counts = np.bincount(pairs, minlength=size**2)

    def means_of(values: Array, instead: Array) -> Array:
        return (np.bincount(pairs, values, size**2) + _BORROWED * instead) / (counts + _BORROWED)

    def centred(values: Array) -> tuple[Array, Array]:
        """A pair that was seldom seen is like the rest with its first parent's value."""
        means = means_of(values, by_first(values))
        return means, values - means[pairs]

    def by_first(values: Array) -> Array:
        own = np.bincount(pairs // size, minlength=size)
        totals = np.bincount(pairs // size, values, size)
        return np.repeat(np.where(own > _BORROWED, totals / own, values.mean()), size)

    (means, own), (centres, other) = centred(points[row]), centred(points[leader])
    slopes = means_of(own * other, 0) / means_of(other**2, other.var()) * (leader != row)
    scales = np.sqrt(centred((own - slopes[pairs] * other) ** 2)[0] + 1e-12 * points[row].var())
    tables = (tuple(x.tolist()) for x in (means - slopes * centres, slopes, scales))
    return Dependent._make([row, parents, leader, *tables]), float(np.log(scales)[pairs].mean())
