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
    chains: that run.
    kept: how many of those the user asked for. Resampled draws are dealt out to these alone.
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
    kept: int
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
        thin: int,
        num_components: int | None,
        effort: float,
    ) -> "Sizes":
        """`is_wide` says that a large batch takes no longer than a small one, as on a GPU."""
        # In steps, so that densities of one shape can share their compiled programs.
        cheapness = 2.0 ** min(round(math.log2(_CHEAP / (price + _PRICE_PER_AXIS * dimension))), 0)
        room = 128 if 3 < dimension < 15 else 64 if dimension <= 64 else 16
        slots = num_components or room * (4 if effort >= 4 else 1)
        scale = min(max(2 * effort, 1 / 8), 1)
        chains = num_chains * math.ceil(max(512 if is_wide else 128, slots) * scale / num_chains)
        most, scale = _MOST_NUMBERS // dimension, min(scale, max(8 * cheapness, 1 / 4))
        points = min((2**15 if is_wide else 2**12) * scale * min(max(effort, 1), 4), most)
        climbs = _power_of_two(max(min((4096 if is_wide else 128) * scale, most / 16), 16))
        # Only in a few dimensions is a narrow mode hit by chance.
        draws = min(num_chains * 1024 * min(effort, 1), 2**17 if dimension <= FEW_AXES else 2**12)
        return cls(
            dimension=dimension,
            rank=dimension if dimension <= _DENSE else _RANK,
            slots=slots,
            slots_at_once=math.gcd(slots, _power_of_two(max(256 / dimension, 4)) if is_wide else 2),
            chains=chains,
            kept=num_chains,
            round_draws=8 if chains >= 512 or cheapness < 1 / 8 else 16,
            few_leapfrogs=3 if is_wide else 8,
            points=_power_of_two(max(points, 2 * BLOCK * slots)),
            climbs=climbs,
            candidates=_power_of_two(max(min(draws * cheapness**2, most / 4), climbs)),
            effort=effort,
            thin=thin,
            cheapness=cheapness,
        )

    def with_slots(self, slots: int) -> "Sizes":
        """Each needs a chain and some points."""
        chains = max(self.chains, self.kept * math.ceil(slots / self.kept))
        points = max(self.points, _power_of_two(2 * BLOCK * slots))
        return self._replace(slots=slots, chains=chains, points=points)

    @property
    def climb_steps(self) -> int:
        return round(min((60 + 4 * self.dimension) * min(self.effort, 1) ** 0.5, 400))

    @property
    def block(self) -> int:
        """The draws that each chain makes in a round."""
        return max(16, self.points // (2 * self.chains))

    @property
    def rows(self) -> int:
        """The most that a round adds to each of the user's chains."""
        most = round(self.points / (self.chains * points_per_cost(self.cheapness)))
        return max(self.block, most) * self.chains // self.kept


def points_per_cost(cheapness: float) -> float:
    """For each resampled draw. With two, few are copies; with a quarter, they are worth a fifth."""
    return min(max(16 * cheapness, 0.25), 2)


def _power_of_two(count: float) -> int:
    """Rounded down. Sobol' points are even only in such numbers."""
    return 2 ** int(math.log2(count))
