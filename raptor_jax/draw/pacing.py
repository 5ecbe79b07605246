"""More work between draws, when the draws so far show that the chains need it.

Warm-up's trials are too short to see how long a chain can linger in a rare tail. So the pace is
reviewed at a few fixed counts of draws, from all the chains together. Every kernel leaves the
target invariant, and a resumed run works the same pace out again from its stored draws.
"""

import math
from typing import NamedTuple

import numpy as np

from raptor_jax.base.backend import Array
from raptor_jax.diagnostics.advice import share_uncovered
from raptor_jax.diagnostics.mixing import mixing
from raptor_jax.draw.records import Kept
from raptor_jax.fit import settings
from raptor_jax.fit.maps.tuning import costs
from raptor_jax.moves.accept import GRADIENT
from raptor_jax.samplers.transported import Transport

REVIEWS = range(128, 1000, 128)
"""Under maps. A mixture has heavy tails, and has grown wherever chains would linger."""

_LEAST_SHARE = 0.04  # of the draws that are effective: R-hat reaches 1.05 at half of this
_WANTED_SHARE, _MOST_FACTOR = 0.08, 4  # a short stretch cannot show a greater need
_UNCOVERED = 0.003  # of the draws: a third of what brings a warning
_STUCK = 0.5  # a chain that moves less than this share as often as most do is held somewhere


class Pace(NamedTuple):
    transport: Transport
    stride: Array
    since: int = 0
    """The draws that were made before it."""

    @property
    def calls(self) -> float:
        return float(self.stride * self.transport.shares @ costs(self.transport))


def reviewed(pace: Pace, kept: Kept, review: int, effort: float) -> Pace:
    """The pace after so many draws. Slow chains get more steps, and stuck ones finer ones."""
    window = slice(pace.since, review)
    positions, values = kept.position[:, window], kept.logdensity[:, window]
    found = mixing(positions), mixing(values[..., None])
    sizes = np.concatenate([x.effective_size[x.deviation > 0] for x in found])
    share, ratios = np.nanmin(sizes, initial=np.inf) / values.size, kept.log_ratio[:, window]
    is_uncovered = share_uncovered(ratios - np.median(ratios)) > _UNCOVERED
    moves, most = (np.diff(values) != 0).mean(1), settings.MOST_DRAW_WORK * effort
    is_held = moves.min() < _STUCK * np.median(moves)
    is_rare = pace.transport.shares[GRADIENT] < settings.GRADIENT_WORK / 2
    if not (share < _LEAST_SHARE or (is_held and is_uncovered and is_rare)):
        return pace
    if is_held and pace.transport.shares[GRADIENT]:
        finer = Pace(_finer(pace.transport), pace.stride, review)
        if finer.calls <= most:
            return finer
    factor = min(_WANTED_SHARE / share, _MOST_FACTOR)
    stride = min(math.ceil(pace.stride * factor), int(pace.stride * most / pace.calls))
    return Pace(pace.transport, np.int32(stride), review) if stride > pace.stride else pace


def _finer(transport: Transport) -> Transport:
    """Frequent trajectories, of twice as many steps: a tail may be stiff, or it may be long."""
    shares, steps = transport.shares.copy(), transport.steps.copy()
    shares[GRADIENT] = max(shares[GRADIENT], settings.GRADIENT_WORK)
    steps[:, 2] *= 2 / 3
    shares, count = shares / max(shares.sum(), 1), np.int32(2 * transport.num_leapfrogs)
    return transport._replace(shares=shares, steps=steps, num_leapfrogs=count)
