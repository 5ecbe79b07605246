"""The wall time of one call. Without `max_seconds` it decides nothing."""

import math
import time

# Shares of the limit.
HURRY = 0.4  # warm-up then ends each stage at once, which leaves time to tune and to draw
GIVE_UP = 0.8  # chains that are not ready by then give way to weighted points
RESAMPLING = 0.05  # for draws from weighted points, and their figures
END = 0.94  # of the last call: the rest is for the figures, and for a misjudged batch


class Clock:
    def __init__(self, limit: float | None) -> None:
        self.limit, self._began = limit, time.perf_counter()
        self.has_cut = False
        """Whether anything has been told to hurry."""

    def deadline(self, share: float) -> float | None:
        return None if self.limit is None else self._began + share * self.limit

    def left(self, share: float = 1.0) -> float:
        """The seconds until that share of the limit has passed."""
        deadline = self.deadline(share)
        return math.inf if deadline is None else deadline - time.perf_counter()

    def is_late(self) -> bool:
        self.has_cut |= self.left(HURRY) < 0
        return self.has_cut
