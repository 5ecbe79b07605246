"""A run checks its own adapter: the density that it samples must be the library's."""

from collections.abc import Callable

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, take
from raptor_jax.engine.job import Job

_POINTS, _REACH = 5, 0.3  # near the first start, where a model is seldom ill conditioned
_ABSOLUTE, _RELATIVE = 0.01, 1e-3  # far beyond rounding, and any solver's tolerance


class AdapterError(RuntimeError):
    """The compiled density is not the model's."""


def check_adapter(job: Job, evaluate: Callable[[Array], Array]) -> None:
    """Once for each model's code. A callback's calls are too dear, and may differ anyway."""
    variables, domain = job.target.variables, job.domain
    if variables is None or job.programs.is_checked or job.target.has_callbacks:
        return
    if job.target.presentation.treatment.rows:  # it was checked before it was treated
        return
    noise = streams.normal(np.zeros(2, np.uint32), (domain.layout.size, _POINTS), np.float64)
    free = (domain.hints.centre[:, None] + _REACH * noise).astype(domain.layout.dtype)
    points, log_jacobians = domain.space.constrain(free)
    ours, points = evaluate(free) - log_jacobians, points.T
    positions = domain.placed(points)[0]
    theirs = np.array([variables.reference(take(positions, i)) for i in range(_POINTS)], float)
    is_wrong = np.isfinite(ours) & ~(abs(ours - theirs) < _ABSOLUTE + _RELATIVE * abs(ours))
    if is_wrong.mean() > 0.5:
        raise AdapterError(
            f"The model's log density must be the library's own, but the sampler has "
            f"{ours[is_wrong][0]:.6g} where the library has {theirs[is_wrong][0]:.6g}. If the "
            "model reads random numbers or changing state, fix those; if not, these releases of "
            "the library, JAX and raptor_jax do not work together."
        )
    job.programs.is_checked = True
