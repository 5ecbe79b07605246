"""Bridge sampling between the target p and the mixture q (Meng and Wong, 1996).

Given n draws from p and N from q, call log(N Z / n) the level. The chance that a point came from p
is then sigmoid(log p - log q - level), and at the right level the two sets are mistaken for each
other equally often. That holds within any region, so regions are weighed even if no chain crosses.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, count_labels, label_maxima, namespace, while_loop

_MOST_ITERATIONS = 100  # enough to halve any bracket of floats down to the tolerance
_TOLERANCE = 1e-4


class Ratios(NamedTuple):
    """Values of log p - log q, and the region of each."""

    values: Float[Array, " n"]
    regions: Int[Array, " n"]


def chance_of_p(log_ratios: Array, level: Array) -> Array:
    return 1 / (1 + namespace(log_ratios, level).exp(level - log_ratios))


def bridge(chains: Ratios, proposals: Ratios, size: int) -> Float[Array, " size"]:
    """The level of each of `size` regions.

    The log ratio of the two kinds of mistake falls as the level rises, at a rate of at most two. So
    Newton's steps are kept within a bracket of its root. Where the sets do not overlap, the root is
    midway between them. A region that lacks either set gets the other's nearest value.
    """
    xp = namespace(chains, proposals)
    limit = float(np.finfo(chains.values.dtype).max) / 8
    (on_p, own), (on_q, drawn) = chains, proposals
    on_p, on_q = (xp.clip(xp.nan_to_num(x, nan=-limit), -limit, limit) for x in (on_p, on_q))
    lowest, highest = -label_maxima(own, size, -on_p), label_maxima(drawn, size, on_q)
    has_p, has_q = lowest < limit, highest > -limit
    lowest, highest = xp.where(has_p, lowest, highest), xp.where(has_q, highest, lowest)
    lowest, highest = (xp.where(has_p | has_q, x, 0) for x in (lowest, highest))
    margin = float(np.log(len(on_p) + len(on_q))) + 1

    def mistakes(gaps: Array, regions: Array, top: Array) -> tuple[Array, Array]:
        """The log of the sum of sigmoid(gaps), and its slope. `top` is the largest gap."""
        shift = xp.minimum(top, 0)
        terms = 1 / (xp.exp(shift)[regions] + xp.exp(xp.minimum(shift[regions] - gaps, 80)))
        total = xp.maximum(count_labels(regions, size, terms), 0.5)
        return shift + xp.log(total), 1 - xp.exp(shift) * count_labels(
            regions, size, terms**2
        ) / total

    def iterate(carry: tuple) -> tuple:
        number, _, levels, low, high = carry
        above, fall = mistakes(on_q - levels[drawn], drawn, highest - levels)
        below, rise = mistakes(levels[own] - on_p, own, levels - lowest)
        low, high = xp.where(above > below, levels, low), xp.where(above > below, high, levels)
        newton = levels + (above - below) / (fall + rise)
        new = xp.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        new = xp.where(has_p & has_q, new, levels)
        floor = _TOLERANCE + 4 * float(np.finfo(levels.dtype).eps) * abs(levels)
        return number + 1, (abs(new - levels) > floor).any(), new, low, high

    low, high = xp.minimum(lowest, highest) - margin, xp.maximum(lowest, highest) + margin
    start = xp.zeros((), np.int32), xp.ones((), bool), (lowest + highest) / 2, low, high
    return while_loop(lambda carry: carry[1] & (carry[0] < _MOST_ITERATIONS), iterate, start)[2]
