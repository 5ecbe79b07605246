"""Progress bars, driven from the host between programs, so that they cannot change the draws."""

import math
from types import TracebackType

from tqdm import tqdm  # plain text, so notebooks need no widgets

from raptor_jax.engine.clock import Clock


def _calls(spent: int, cap: int) -> str:
    return f"{spent:,} calls spent, {cap - spent:,} left"


class Progress:
    """One bar for warm-up, whose length is unknown, and then one for sampling.

    A run with a budget has just one, of its calls.
    """

    def __init__(self, is_shown: bool, clock: Clock) -> None:
        self._is_shown, self._clock, self._stage, self._num_modes = is_shown, clock, "", 0
        self._bar: tqdm | None = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._close()

    def warm_up(self, stage: str) -> None:
        """Count one batch of warm-up's work."""
        if not self._is_shown:
            return
        if self._bar is None:
            self._bar = tqdm(desc="Warm-up", bar_format="{desc}: {n} batches [{elapsed}{postfix}]")
        self._show(stage or self._stage)
        self._bar.update()

    @property
    def is_shown(self) -> bool:
        return self._is_shown

    def found(self, num_modes: int) -> None:
        self._num_modes = num_modes
        self._show(self._stage)

    def _show(self, stage: str) -> None:
        self._stage, count, left = stage, self._num_modes, max(self._clock.left(), 0)
        parts = [stage, f"{count:,} mode{'s' * (count > 1)} found" * (count > 0)]
        parts.append(f"at most {tqdm.format_interval(left)} left" if left < math.inf else "")
        if self._bar is not None:
            self._bar.set_postfix_str(", ".join(filter(None, parts)), refresh=False)

    def start_sampling(self, done: int, total: int) -> None:
        self._show("done")
        self._close()
        if self._is_shown:
            self._bar = tqdm(desc="Sampling", initial=min(done, total), total=total, unit=" draws")

    def sampled(self, done: int) -> None:
        if self._bar is not None:
            self._show("")
            self._bar.update(min(done, self._bar.total) - self._bar.n)

    def start_budget(self, spent: int, cap: int) -> None:
        if self._is_shown:
            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}{postfix}]"
            self._bar = tqdm(desc=_calls(spent, cap), initial=spent, total=cap, bar_format=layout)

    def spend(self, calls: int) -> None:
        if self._bar is not None:
            self._bar.set_description_str(_calls(self._bar.n + calls, self._bar.total), False)
            self._bar.update(calls)

    def name(self, stage: str, spent: int, cap: int) -> None:
        """Under `max_seconds` the cap follows the pace of the calls."""
        if self._bar is not None:
            self._bar.total = cap
            self._show(stage)
            self.spend(spent - self._bar.n)

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
