"""Telling whether a mode runs on through the seam of a periodic coordinate.

A map lives in one turn of each. A ridge that winds round two of them, as where only a sum of angles
is known, leaves at one seam and comes back far away. No chain under the map would follow it, and
the search would see no second peak there.
"""

import numpy as np

from raptor_jax.fit import settings
from raptor_jax.fit.maps.burn_in import Mode


def is_wound(mode: Mode) -> bool:
    """Whether some of its draws lie at a seam, and the map has nothing just across it."""
    return any(not fall < settings.NEGLIGIBLE for fall in falls_at_seams(mode))


def falls_at_seams(mode: Mode) -> list[float]:
    """Of log q, from one side to the other, for each seam that the draws reach."""
    if (window := mode.maps.window) is None:
        return []
    points, chart = mode.sample.points[:, np.isfinite(mode.sample.values)], mode.maps.chart()
    offsets, periods = points - window.middles[:, None], window.periods[:, None]
    is_near, falls = (periods > 0) & (abs(offsets) > (0.5 - settings.SEAM) * periods), []
    for axis in np.flatnonzero(is_near.sum(1) >= settings.SEAM_DRAWS):
        near, across = points[:, is_near[axis]], points[:, is_near[axis]]
        across[axis] = 2 * window.middles[axis] - near[axis]
        own, other = (chart.push(chart.pull(x))[1] for x in (near, across))
        falls.append(float(np.median(own - other)))
    return falls
