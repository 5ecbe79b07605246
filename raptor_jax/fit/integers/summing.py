"""Whether integers are independent given the other coordinates, so that they can be summed out."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.fit.search.starts import spread_starts
from raptor_jax.fit.testing import Tester
from raptor_jax.space.bounds import Space
from raptor_jax.space.integers import Treatment

_FEW_VALUES = 16  # with more, the steps between them are small beside the whole
_MOST_PRICE = 1e7  # of a summed density: some milliseconds, so that a run takes minutes
_NUM_POINTS, _NUM_TRIALS = 4, 16  # of the other coordinates, and of the integers at each


def few_valued(space: Space, is_integer: Array) -> Treatment:
    """With no treatment yet."""
    counts = np.where(space.is_box, space.upper - space.lower, 0)
    rows = np.flatnonzero(is_integer & (counts > 1) & (counts <= _FEW_VALUES))
    parts = np.array([rows, space.lower[rows] + 0.5, counts[rows]], int)
    return Treatment.from_json(parts.tolist())


def summed(
    tester: Tester, key: Array, few: Treatment, owners: Callable[[Array, Treatment], tuple]
) -> Treatment | None:
    """Unless they interact, nothing else is left to sample, or the sum is too dear."""
    problem, counts = tester.problem, np.array(few.counts)[:, None]
    if len(few.rows) == problem.dimension:
        return None
    points = np.hstack([problem.hints.starts, spread_starts(problem, key, problem.population)])
    first = problem.space.constrain(points[:, :1])[0][list(few.rows)].round()
    bases = np.hstack([first.astype(int) - np.array(few.lowest)[:, None], 0 * counts, counts - 1])
    values = np.stack([_values(tester, few, points, base[:, None]) for base in bases.T])
    is_finite = np.isfinite(values)
    best = is_finite.sum(1).argmax()
    if not is_finite.any() or (is_finite.any(0) & ~is_finite[best]).any():
        return None
    highest = np.argsort(-values[best])[: is_finite[best].sum()]
    for index in highest[:_NUM_POINTS]:
        if not _is_additive(
            tester, streams.fold(key, index), few, points[:, [index]], bases[:, best]
        ):
            return None
    found, tried = (
        few._replace(base=tuple((bases[:, best] + few.lowest).tolist())),
        highest[: 2 * _NUM_POINTS],
    )
    found = found._replace(owners=owners(points[:, tried], found))
    tester.cost += len(tried) * (1 + counts.size * counts.max())
    if not found.owners and not is_finite[best].all():
        return None  # other values may have mass where the base has none
    return found if problem.price * found.num_calls <= _MOST_PRICE else None


def holds(tester: Tester, key: Array, own: Treatment, points: Array) -> bool:
    """At draws. Far from them, rounding may have hidden how the integers interact."""
    base = np.subtract(own.base, own.lowest)
    points = points[:, np.isfinite(_values(tester, own, points, base[:, None]))]
    return all(
        _is_additive(tester, streams.fold(key, index), own, points[:, [index]], base)
        for index in range(0, len(points.T), len(points.T) // _NUM_POINTS or 1)
    )


def _values(tester: Tester, few: Treatment, points: Array, cells: Int[Array, "row n"]) -> Array:
    """With these values of the integers, counted from their lowest, and less their Jacobians."""
    shares = (cells + 0.5) / np.array(few.counts)[:, None]
    points = np.array(np.broadcast_to(points, (len(points), max(points.shape[1], cells.shape[1]))))
    points[list(few.rows)] = np.log(shares / (1 - shares))
    return tester.values(points) - np.log(shares * (1 - shares)).sum(0)


def _is_additive(tester: Tester, key: Array, few: Treatment, point: Array, base: Array) -> bool:
    """Whether single changes predict the density after many, where it is zero too."""
    counts, rows = np.array(few.counts)[:, None], np.arange(len(base))[:, None]
    options = np.arange(counts.max()) % counts
    singles = np.where(rows[..., None] == rows, options, base[:, None, None]).reshape(len(base), -1)
    gains = _values(tester, few, point, singles).reshape(options.shape)
    level = gains[0, base[0]]
    gains -= level
    # From nearly the likeliest values to any that have mass; then each with one that has none.
    noise = streams.uniform(key, (*gains.shape, _NUM_TRIALS), np.float64)
    heats = np.geomspace(0.1, 1e4, _NUM_TRIALS)
    trials = (gains[..., None] / heats - np.log(-np.log(noise))).argmax(1) % counts
    barred = np.argwhere(gains == -np.inf)
    more = np.repeat(trials[:, None, -4:], len(barred), 1)
    more[barred[:, 0], np.arange(len(barred))] = (barred[:, 1] % counts[barred[:, 0], 0])[:, None]
    trials = np.hstack([trials, counts - 1, 0 * counts, more.reshape(len(base), -1)])
    found, predicted = _values(tester, few, point, trials), level + gains[rows, trials].sum(0)
    slack = (tester.slack(level) + tester.slack(found)) * (1 + len(base) / 16)
    return bool(((found == predicted) | (abs(found - predicted) <= slack)).all())
