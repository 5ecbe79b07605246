"""Matplotlib, imported on demand, and the colours of modes."""

from __future__ import annotations

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from raptor_jax.base.extras import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pyplot() -> ModuleType:
    return import_extra("matplotlib.pyplot", "plot")


def axes_or_new(ax: Axes | None) -> Axes:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def colours(labels: np.ndarray) -> np.ndarray:
    """An RGB colour for each label. They repeat after twenty."""
    paired = np.array(pyplot().get_cmap("tab20").colors)
    return np.concatenate([paired[::2], paired[1::2]])[labels % len(paired)]
