"""How the draws are made: resampled from even points if q fits, and otherwise by the chains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, namespace
from raptor_jax.method import fading
from raptor_jax.method.chains import MOST_LEAPFROGS, NUM_MOVES, Fades, Pace
from raptor_jax.method.density import Density, Sample
from raptor_jax.method.progress import Progress
from raptor_jax.method.sizes import points_per_cost

_MOST_COST = 8.0  # the mean of p / q under p, above which local moves serve better
_FAIR_COST = 30.0  # a round's even points are then worth a hundred draws
_EVIDENCE_POINTS = 2**14  # for an error in log Z of about 0.003, if q fits

# A gain is minus the log of the correlation between one draw and the next.
_AMPLE_GAIN, _AMPLE_CALLS = 1.5, 32  # nearly independent draws, if so many cheap calls buy that
_LEAST_GAIN, _MOST_CALLS = 0.15, 400  # 128,000 are then worth 10,000, for as many calls as NUTS's
_CORRELATIONS = 0.1, 0.99  # the range that one round can measure


class Drawing(NamedTuple):
    """Attributes:
    stride: the moves between a chain's draws; zero while draws are resampled.
    num_drawn: by each of the user's chains. It is -1 while their moves are on trial.
    log_ratios: log p / q at the last rounds' even points from the frozen q, or NaN.
    """

    stride: Array
    num_drawn: Array
    log_ratios: Float[Array, "round n"]
    fades: Fades

    @classmethod
    def not_begun(cls, density: Density) -> "Drawing":
        sizes = density.sizes
        points = _EVIDENCE_POINTS * min(sizes.effort, points_per_cost(sizes.cheapness), 1)
        ratios = jnp.full(
            (max(round(points / sizes.points), 1), sizes.points), np.nan, density.dtype
        )
        return cls(jnp.int32(NUM_MOVES - 1), jnp.int32(0), ratios, Fades.of(density, 0))

    def begun(self, cost: Array) -> "Drawing":
        by_chains = (~(cost < _MOST_COST)).astype(np.int32)
        return self._replace(stride=(NUM_MOVES + 1) * by_chains, num_drawn=-by_chains)

    @property
    def has_evidence(self) -> Array:
        return ~namespace(self).isnan(self.log_ratios[-1, 0])

    @property
    def needs_points(self) -> Array:
        return (self.stride == 0) | ~self.has_evidence

    def noting(self, even: Sample, is_frozen: Array) -> "Drawing":
        ratios = jnp.vstack([even.log_ratios, self.log_ratios[:-1]])
        return self._replace(
            log_ratios=jnp.where(is_frozen & self.needs_points, ratios, self.log_ratios)
        )

    def pace(self, density: Density, progress: Progress, has_modes: Array) -> Pace:
        """While q is fitted and its even points reach the mass, chains need only look about."""
        sizes, is_frozen = density.sizes, progress.is_frozen
        length = jnp.where(is_frozen, sizes.block, sizes.round_draws).astype(np.int32)
        is_brief = ~is_frozen & (progress.cost < _FAIR_COST)
        longest = jnp.where(is_brief, sizes.few_leapfrogs, MOST_LEAPFROGS).astype(np.int32)
        is_faded = (self.num_drawn < 0) | fading.is_wanted(density, self.fades, has_modes)
        return Pace(length, self.stride, longest, is_frozen, is_faded)

    def after_resampling(self, length: Array, has_hole: Array) -> "Drawing":
        stride = (NUM_MOVES * has_hole).astype(np.int32)
        return self._replace(stride=stride, num_drawn=self.num_drawn + length)

    def after_chains(self, density: Density, block: Sample, calls: Array) -> "Drawing":
        """`calls` were made for the block."""
        is_trial = self.num_drawn < 0
        fades, is_retried = fading.tuned(density, self.fades, is_trial)
        stride = jnp.where(
            is_retried, self.stride, _next_stride(density, block, self.stride, calls)
        )
        length = jnp.where(is_trial, ~is_retried, density.sizes.block).astype(np.int32)
        return Drawing(stride, self.num_drawn + length, self.log_ratios, fades)


def of_kept(density: Density, block: Sample) -> Sample:
    """The draws of the user's chains, in a block as long as a resampled one."""
    rows = np.arange(density.sizes.rows) % density.sizes.block
    return jax.tree.map(lambda x: x[rows, ..., : density.sizes.kept], block)


def _next_stride(density: Density, block: Sample, stride: Array, calls: Array) -> Array:
    """The moves between draws, from the correlation in the slowest coordinate."""
    sizes, periods, y = density.sizes, density.periods, block.points.y
    if periods is not None:
        turns = (2 * np.pi / jnp.where(periods > 0, periods, 1))[None, :, None]
        y = jnp.where(periods[None, :, None] > 0, jnp.sin(turns * y + 1), y)
    series = jnp.concatenate([y, block.points.height[:, None]], 1)
    changes = (jnp.diff(series, axis=0) ** 2).mean((0, 2))
    slowest = 1 - jnp.nanmin(changes / series.var((0, 2))) / 2
    gain = -jnp.log(jnp.nan_to_num(slowest).clip(*_CORRELATIONS))
    calls /= block.log_q.size
    ample = jnp.minimum(_AMPLE_GAIN / gain, _AMPLE_CALLS * sizes.effort * sizes.cheapness / calls)
    needed = jnp.minimum(_LEAST_GAIN / gain, _MOST_CALLS * max(sizes.effort, 1) / calls)
    wanted = jnp.round(stride.astype(y.dtype) * jnp.maximum(ample, needed))
    return sizes.thin * jnp.maximum(wanted, 1).astype(np.int32)
