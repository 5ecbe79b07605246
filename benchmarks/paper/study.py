"""What the studies share: their settings, their samplers and their tables."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

import raptor_jax as rj

SAMPLERS = ("RAPTOR", "RAPT", "RAPT2", "AM")


class Settings(NamedTuple):
    """The paper's sizes, divided by `shrink`; the samplers to compare; steps between updates."""

    shrink: int = 1
    samplers: Sequence[str] = SAMPLERS
    adapt_every: int = 32

    def replications(self, full_count: int) -> int:
        return max(2, full_count // self.shrink)


class Report(NamedTuple):
    """Markdown tables, and the arrays behind them and the figures."""

    text: str
    arrays: dict[str, np.ndarray]


def build_sampler(
    name: str, target: rj.targets.Target, region_fns: dict[str, Callable[[Array], Array]]
) -> rj.Sampler:
    """One of `SAMPLERS`. The two RAPTs differ in their entry of `region_fns`."""
    if name == "RAPTOR":
        return rj.raptor(target.logdensity_fn, global_weight=0.2)
    if name == "AM":
        return rj.adaptive_metropolis(target.logdensity_fn)
    return rj.rapt(target.logdensity_fn, region_fns[name], global_weight=0.2)


def replicate(run_once: Callable[[Array], Any], key: Array, count: int) -> Any:
    """Independent replications in one `vmap`, as NumPy arrays with that axis first."""
    return jax.device_get(jax.jit(jax.vmap(run_once))(jax.random.split(key, count)))


def estimate(values: np.ndarray) -> str:
    """The mean over replications and its standard error, to two digits of the error."""
    values = np.asarray(values, dtype=float)
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return "-"
    error = values.std(ddof=1) / np.sqrt(len(values))
    digits = int(np.clip(1 - np.floor(np.log10(error or 0.1)), 0, 7))
    return f"{values.mean():.{digits}f} ± {error:.{digits}f}"


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"{title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines) + "\n"


def compare(papers: Sequence[object], ours: np.ndarray) -> list[object]:
    """Cells that alternate the paper's figures with the columns of `ours`, (replication, n)."""
    pairs = zip(papers, ours.T, strict=True)
    return [cell for paper, values in pairs for cell in (paper, estimate(values))]


def compared(*quantities: str) -> list[str]:
    """The header of `compare`'s cells."""
    return [cell for quantity in quantities for cell in (f"{quantity}, paper", "ours")]
