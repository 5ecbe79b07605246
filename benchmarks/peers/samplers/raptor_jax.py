"""`rj.sample` at its defaults."""

from collections.abc import Callable

from benchmarks.case import Case
from benchmarks.peers.samplers import Draws


def prepare(case: Case, size: float) -> Callable[[int], Draws]:
    options = {} if size == 1 else {"effort": size, "num_draws": round(1000 * size)}

    def run(seed: int) -> Draws:
        result = case.sample(seed, **options)
        return Draws(result.draws, result.num_evaluations)

    return run
