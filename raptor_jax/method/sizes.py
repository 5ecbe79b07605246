"""The shapes of a fit, which are fixed before it begins."""

import math
from typing import NamedTuple

BLOCK = 16  # points that come from one component: they share the lookup of its directions
FEW_AXES = 4  # in so few dimensions, few basins are small, and plain starts find them sooner
_DENSE, _RANK = 128, 32  # above this, a round has too few points to fit every direction
_CHEAP = 4e3  # operations, or about a microsecond: below it a call costs less than its bookkeeping
_PRICE_PER_AXIS = 20  # the sampler's own work on each coordinate
_MOST_NUMBERS = 2**22  # in a batch of points: larger ones leave the cache, or fill a device


class Sizes(NamedTuple):
    """Attributes:
    rank: the directions of a component. It is dense if that is the dimension.
    slots: the most components.
    slots_at_once: how many of those share a kernel. Unused ones cost little.
    chains: that run. If the user asked for fewer, several are laid end to end as one.
    length, draws: of each of those, and of each of the user's chains.
    round_draws: of each chain while q is fitted: more would learn little from a q that is poor.
    few_leapfrogs: in their trajectories, once the even points find most of what is missing.
    points: drawn from q in a round.
    climbs: in a batch of the search.
    candidates: from which some of their starts are picked.
    cheapness: 1 for a density whose calls cost next to nothing, and less for a dearer one.
    """

    dimension: int
    rank: int
    slots: int
    slots_at_once: int
    chains: int
    length: int
    draws: int
    round_draws: int
    few_leapfrogs: int
    points: int
    climbs: int
    candidates: int
    effort: float
    thin: int
    cheapness: float

    @classmethod
    def of(
        cls,
        dimension: int,
        price: float,
        is_wide: bool,
        *,
        num_chains: int,
        num_draws: int,
        thin: int,
        num_components: int | None,
        effort: float,
    ) -> "Sizes":
        """`is_wide` says that a large batch takes no longer than a small one, as on a GPU."""
        cheapness = min(_CHEAP / (price + _PRICE_PER_AXIS * dimension), 1.0)
        room = 128 if 3 < dimension < 15 else 64 if dimension <= 64 else 16
        slots = num_components or room * (4 if effort >= 4 else 1)
        scale = min(max(2 * effort, 1 / 8), 1)
        # R-hat sees a stuck chain only if few are laid end to end.
        least = min(max(4 * num_chains, 128), 512) if is_wide else 128
        joined = math.ceil(max(least * scale, slots * scale) / num_chains)
        most = _MOST_NUMBERS // dimension
        points = min((2**15 if is_wide else 2**12) * scale * min(max(effort, 1), 4), most)
        climbs = _power_of_two(max(min((4096 if is_wide else 128) * scale, most / 16), 16))
        # Only in a few dimensions is a narrow mode hit by chance.
        draws = min(
            num_chains * num_draws * min(effort, 1), 2**17 if dimension <= FEW_AXES else 2**12
        )
        return cls(
            dimension=dimension,
            rank=dimension if dimension <= _DENSE else _RANK,
            slots=slots,
            slots_at_once=math.gcd(slots, _power_of_two(max(256 / dimension, 4)) if is_wide else 2),
            chains=joined * num_chains,
            length=math.ceil(num_draws / joined),
            draws=num_draws,
            round_draws=8 if joined * num_chains >= 512 else 16,
            few_leapfrogs=3 if is_wide else 8,
            points=_power_of_two(max(points, 2 * BLOCK * slots)),
            climbs=climbs,
            candidates=_power_of_two(max(min(draws * cheapness**2, most / 4), climbs)),
            effort=effort,
            thin=thin,
            cheapness=cheapness,
        )

    @property
    def block(self) -> int:
        """The most draws that a round adds to each chain."""
        return max(16, self.points // (2 * self.chains))


def _power_of_two(count: float) -> int:
    """Rounded down. Sobol' points are even only in such numbers."""
    return 2 ** int(math.log2(count))
