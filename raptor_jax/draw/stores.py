"""Where a run's draws go as they are made."""

import math
from collections.abc import Callable

import jax
import numpy as np

from raptor_jax.base.backend import Tree
from raptor_jax.draw.records import Kept, Totals, first_totals
from raptor_jax.engine.job import Job
from raptor_jax.fit.outcome import Frozen
from raptor_jax.fit.problem import Problem
from raptor_jax.samplers.frozen import CHUNK
from raptor_jax.samplers.state import State

_ALIGNMENT = 64  # bytes


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX takes over on a CPU without a copy."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


class Store:
    """Keeps a run in memory. `checkpoints.writing.FolderStore` keeps it in a checkpoint instead."""

    is_durable = False
    state: State
    totals: Totals
    has_gradient: bool

    def __init__(self, job: Job) -> None:
        self.job, self.num_draws, self.num_spent = job, 0, job.target.num_spent
        self.frozen: Frozen | None = None

    def verify(self, problem: Problem) -> None:
        """Refuse a density other than the one that any stored work came from."""

    def introduce(self, points: np.ndarray, values: np.ndarray) -> None:
        """Take note of the density's first values."""

    def remembered(self, call: Callable[[tuple], Tree], inputs: tuple) -> Tree:
        """`call(inputs)`, unless its outputs are stored already."""
        return call(inputs)

    def begin(self, frozen: Frozen, has_gradient: bool, problem: Problem) -> None:
        """Take the product of warm-up."""
        self.frozen, self.has_gradient = frozen, has_gradient
        self.state, self.totals = frozen.state, first_totals(frozen)

    def append(self, kept: Kept, moved: tuple, totals: Totals) -> None:
        """Take a chunk of draws, and the chains' iteration, position and log density after it."""
        self._write(kept)
        self.state = self.state._moved(*moved)
        self.num_draws, self.totals = self.num_draws + CHUNK, totals

    def draws(self) -> Kept:
        """As many as were asked for, unless the time ran out."""
        return jax.tree.map(lambda leaf: leaf[:, : self.num_draws], self._kept)

    def so_far(self) -> Kept:
        """Rows beyond `num_draws` may hold anything."""
        return self._kept

    def _write(self, kept: Kept) -> None:
        if self.num_draws == 0:
            shape = self.job.options.num_chains, self.job.options.num_draws
            self._kept: Kept = jax.tree.map(lambda x: _aligned(shape + x.shape[2:], x.dtype), kept)
        for whole, part in zip(jax.tree.leaves(self._kept), jax.tree.leaves(kept), strict=True):
            window = whole[:, self.num_draws : self.num_draws + CHUNK]
            window[...] = part[:, : window.shape[1]]
