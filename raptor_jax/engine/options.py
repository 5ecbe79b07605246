"""The options that every way into the sampler shares, checked."""

import dataclasses
import os
from typing import Any

from jax.sharding import Mesh

from raptor_jax.base import checks
from raptor_jax.base.backend import is_traced
from raptor_jax.engine.clock import Clock
from raptor_jax.samplers.sharding import check_mesh


@dataclasses.dataclass
class Options:
    """As `rj.sample` describes them. The clock starts when they are read."""

    num_chains: int = 128
    num_draws: int = 1000
    thin: int = 1
    num_components: int | None = None
    effort: float = 1.0
    max_evaluations: int | None = None
    max_seconds: float | None = None
    warm_start: Any = None
    progress: bool = True
    checkpoint: str | os.PathLike | None = None
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        for name in "num_chains", "num_draws", "thin":
            setattr(self, name, checks.check_count(name, getattr(self, name)))
        if self.num_components is not None:
            self.num_components = checks.check_num_components("num_components", self.num_components)
        if self.max_evaluations is not None:
            self.max_evaluations = checks.check_count("max_evaluations", self.max_evaluations)
        self.effort = _number("effort", self.effort, 0.01, 1000)
        if self.max_seconds is not None:
            self.max_seconds = _number("max_seconds", self.max_seconds, 0.001, 1e9)
        check_mesh(self.mesh, self.num_chains)
        self.clock = Clock(self.max_seconds)

    def replace(self, **changes: Any) -> "Options":
        """The clock runs on."""
        changed = dataclasses.replace(self, **changes)
        changed.clock = self.clock
        return changed

    @property
    def shaping(self) -> tuple:
        """Those that a traced program depends on."""
        return (
            self.num_chains,
            self.num_draws,
            self.thin,
            self.num_components,
            self.effort,
            self.mesh,
        )


def _number(name: str, value: Any, lower: float, upper: float) -> float:
    if is_traced(value):
        raise TypeError(f"{name} must be a Python number, but got a traced value. Close over it.")
    checks.check_range(name, value, lower, upper)
    return float(value)
