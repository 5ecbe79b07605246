"""Progress bars, driven from the host between programs, so that they cannot change the draws."""

from types import TracebackType

from tqdm import tqdm  # plain text, so notebooks need no widgets


class Progress:
    """One bar for warm-up, whose length is unknown, and then one for sampling."""

    def __init__(self, is_shown: bool) -> None:
        self._is_shown = is_shown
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
        if stage:
            self._bar.set_postfix_str(stage, refresh=False)
        self._bar.update()

    def start_sampling(self, done: int, total: int) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str("done", refresh=False)
        self._close()
        if self._is_shown:
            self._bar = tqdm(desc="Sampling", initial=min(done, total), total=total, unit=" draws")

    def sampled(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(min(done, self._bar.total) - self._bar.n)

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
