"""Mass that surrounds a mode, and has no peak of its own.

In many dimensions a wide mode's mass lies in a thin shell. If a narrow mode sits within it, every
climb ends there, and no chain crosses the gap between the two. Along rays from the peak, the mass
at each radius then falls, and rises again.
"""

import numpy as np

from raptor_jax.approximation.maps import Maps
from raptor_jax.fit import settings
from raptor_jax.fit.maps.slicing import slices
from raptor_jax.fit.maps.work import Sample, Work


def shell_about(work: Work, maps: Maps, sample: Sample) -> Maps | None:
    """The map, widened to such a shell. `sample` stands for the mode."""
    d, count = work.problem.dimension, settings.SHELL_RAYS
    middle = maps._replace(conditional=None).chart().push(np.zeros((d, 1)))[0]
    points = sample.points[:, np.arange(count) * len(sample.values) // count]
    rays = (points if maps.conditional is None else maps.conditional.pull(points)) - middle
    logs = np.arange(0, np.log(settings.SHELL_REACH), settings.SHELL_SPACING / d**0.5)
    heights = slices(
        work, middle[:, 0], rays, np.exp(logs)[None].repeat(count, 0), maps.conditional
    )
    masses = np.sort(heights, 0)[count // 2] + d * logs

    floors = np.minimum.accumulate(masses)
    is_parted = floors < masses - settings.UNSEEN
    is_parted &= floors < masses[0] - settings.UNSEEN
    is_parted &= masses > masses[0] - settings.NEGLIGIBLE - settings.HIDDEN_PER_AXIS * d
    if not is_parted.any():
        return None
    factor = np.exp(logs[np.where(is_parted, masses, -np.inf).argmax()])
    return maps._replace(scales=maps.scales * factor)
