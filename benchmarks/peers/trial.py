"""One sampler on one target with one seed: the work of one process."""

import importlib

import jax
import numpy as np

from benchmarks.case import pooled
from benchmarks.cases import CASES
from benchmarks.measures import timed
from benchmarks.workers import Row

_WARM_OFFSET = 1_000_000


def measure(sampler: str, target: str, seed: int, is_repeated: bool, size: float) -> Row:
    """Time a first call and, if `is_repeated`, a second with a new seed. The first is judged.

    Imports, building the target and starting JAX's back end are outside the clock.
    """
    prepare = importlib.import_module(f"benchmarks.peers.samplers.{sampler}").prepare
    case = CASES[target]()
    jax.block_until_ready(jax.device_put(np.zeros(1)))

    run, setting_up = timed(prepare, case, size)
    draws, seconds = timed(run, seed)
    warm = timed(run, seed + _WARM_OFFSET)[1] if is_repeated else None
    found = case.estimates(pooled(draws.positions), draws.weights)
    return {"cold": setting_up + seconds, "warm": warm, "calls": int(draws.num_calls), **found}
