"""Many BFGS climbs at once, for a density whose calls are dear.

`search.climbing` gives every climb a gradient at every step, which suits a compiled program. Here a
climb that has ended costs nothing, and each step is chosen well before its gradient is paid for.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, divide, finite_or_lowest
from raptor_jax.fit import settings
from raptor_jax.method.climbing import BACKTRACKS, FIRST_STEP, STEP_GROWTH, Ends

Rule = Callable[[Array, Array, Array], Array]
"""From points, values and gradients to whether those climbs may stop."""


def ascend(
    values_at: Callable[[Array], Array],
    gradients_at: Callable[[Array, Array, Array], Array],
    num_steps: int,
    starts: Float[Array, "d n"],
    scales: Float[Array, "d n"],
    normals: Float[Array, "d n"],
    is_familiar: Rule | None = None,
) -> tuple[Ends, Array]:
    """As `climbing.climb`. A climb that `is_familiar` stops, and counts as not converged."""
    d, count = starts.shape
    normals = divide(scales * normals, np.linalg.norm(scales * normals, axis=0))
    planes = np.eye(d) - normals.T[:, :, None] * normals.T[:, None]
    points, values = starts.copy(), finite_or_lowest(values_at(starts))
    gradients = gradients_at(points, values, settings.DIFFERENCE**2 * scales)
    # Steps and inverse Hessians are in units of the scales.
    inverses, reach = planes.copy(), np.full(count, FIRST_STEP)
    is_blind, is_converged = np.ones(count, bool), np.zeros(count, bool)
    active = np.flatnonzero(np.isfinite(values))

    for _ in range(num_steps):
        if is_familiar is not None and len(active):
            active = active[~is_familiar(points[:, active], values[active], gradients[:, active])]
        slopes = (scales * gradients).T[active]
        steps = np.einsum("nij,nj->ni", inverses[active], slopes)
        lengths = np.linalg.norm(steps, axis=1)
        wanted = np.where(is_blind[active], reach[active], np.minimum(lengths, reach[active]))
        steps *= divide(wanted, lengths)[:, None]
        promises = (steps * slopes).sum(1)
        is_converged[active] = is_over = ~(promises > settings.COSTLY_TOLERANCE)
        active, slopes, steps, promises = (x[~is_over] for x in (active, slopes, steps, promises))
        if not len(active):
            break

        lines = points[:, active], scales[:, active] * steps.T
        shares, heights = _search_line(values_at, *lines, values[active], promises)
        steps *= shares[:, None]
        is_better, lengths = heights > values[active], np.linalg.norm(steps, axis=1)
        reach[active] = lengths * np.where(is_better, STEP_GROWTH, BACKTRACKS[0])
        moved, steps, slopes = active[is_better], steps[is_better], slopes[is_better]
        points[:, moved] += scales[:, moved] * steps.T
        values[moved] = heights[is_better]
        widths = settings.DIFFERENCE**1.5 * lengths[is_better] * scales[:, moved]
        gradients[:, moved] = gradients_at(points[:, moved], values[moved], widths)

        falls = np.einsum("nij,nj->ni", planes[moved], slopes - (scales * gradients).T[moved])
        is_concave = (falls * steps).sum(1) > 0
        bent, steps, falls = moved[is_concave], steps[is_concave], falls[is_concave]
        inverses[bent] = _updated(inverses[bent], steps, falls, is_blind[bent])
        is_blind[bent] = False
    return Ends(points, values, gradients, is_converged), np.zeros((), int)


def _search_line(
    values_at: Callable[[Array], Array], points: Array, steps: Array, values: Array, promises: Array
) -> tuple[Array, Array]:
    """The whole step or the top of the parabola through it, whichever is better, and its value."""
    whole = finite_or_lowest(values_at(points + steps))
    shortfall = np.maximum(values + promises - whole, 0)
    shares = np.clip(divide(promises, 2 * shortfall), BACKTRACKS[1], STEP_GROWTH)
    other = finite_or_lowest(values_at(points + shares * steps))
    is_whole = (whole >= other) & (whole > values)
    return np.where(is_whole, 1, shares), np.maximum(whole, other)


def _updated(inverses: Array, steps: Array, falls: Array, is_first: Array) -> Array:
    """BFGS, after scaling a first guess to the curvature met (Nocedal and Wright, 2006, 6.20)."""
    bends = (steps * falls).sum(1)[:, None, None]
    sizes = bends / (falls**2).sum(1)[:, None, None]
    inverses = inverses * np.where(is_first[:, None, None], sizes, 1)
    turns = np.eye(steps.shape[1]) - steps[:, :, None] * falls[:, None] / bends
    return turns @ inverses @ turns.mT + steps[:, :, None] * steps[:, None] / bends
