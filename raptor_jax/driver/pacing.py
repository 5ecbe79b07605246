"""More work between draws, when the draws so far show that the chains need it.

Warm-up's trials are too short to see how long a chain can linger in a rare tail. So the pace is
reviewed at a few fixed counts of draws, from all the chains together. Every kernel leaves the
target invariant, and a resumed run works the same pace out again from its stored draws.
"""

import math
from typing import NamedTuple

import numpy as np

from raptor_jax.base.backend import Array
from raptor_jax.diagnostics.mixing import mixing
from raptor_jax.driver.records import Kept
from raptor_jax.fit import settings
from raptor_jax.fit.maps.tuning import costs
from raptor_jax.moves.accept import GRADIENT, NUM_MOVES
from raptor_jax.samplers.transported import Transport

REVIEWS = range(128, 1000, 128)
"""Under maps. A mixture has heavy tails, and has grown wherever chains would linger."""

_LEAST_SHARE = 0.04  # of the draws that are effective: R-hat reaches 1.05 at half of this
_WANTED_SHARE, _MOST_FACTOR = 0.08, 4  # a short stretch cannot show a greater need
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
    positions, values = (x[:, pace.since : review] for x in (kept.position, kept.logdensity))
    found = mixing(positions), mixing(values[..., None])
    sizes = np.concatenate([x.effective_size[x.deviation > 0] for x in found])
    if not (share := np.nanmin(sizes, initial=np.inf) / values.size) < _LEAST_SHARE:
        return pace
    moves, most = (np.diff(values) != 0).mean(1), settings.MOST_DRAW_WORK * effort
    if moves.min() < _STUCK * np.median(moves) and pace.transport.shares[GRADIENT]:
        finer = Pace(_finer(pace.transport), pace.stride, review)
        if finer.calls <= most:
            return finer
    factor = min(_WANTED_SHARE / share, _MOST_FACTOR)
    stride = min(math.ceil(pace.stride * factor), int(pace.stride * most / pace.calls))
    return Pace(pace.transport, np.int32(stride), review) if stride > pace.stride else pace


def _finer(transport: Transport) -> Transport:
    """Trajectories in steps of half the size, and three times as many of them."""
    shares, steps = transport.shares, transport.steps.copy()
    shares = shares * np.where(np.arange(NUM_MOVES) == GRADIENT, 3, 1).astype(shares.dtype)
    steps[:, 2] /= 2
    count = np.int32(2 * transport.num_leapfrogs)
    return transport._replace(
        shares=shares / max(shares.sum(), 1), steps=steps, num_leapfrogs=count
    )
