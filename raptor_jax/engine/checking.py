"""A run checks its own adapter: the density that it samples must be the library's."""

from collections.abc import Callable

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array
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
    noise = streams.normal(np.zeros(2, np.uint32), (domain.layout.size, _POINTS), np.float64)
    free = (domain.hints.centre[:, None] + _REACH * noise).astype(domain.layout.dtype)
    ours, points = evaluate(free), domain.space.constrain(free)[0].T
    theirs = np.array([variables.reference(domain.layout.unflatten(x)) for x in points], float)
    is_wrong = np.isfinite(ours) & ~(abs(ours - theirs) < _ABSOLUTE + _RELATIVE * abs(ours))
    if is_wrong.mean() > 0.5:
        raise AdapterError(
            f"The model's log density must be the library's own, but the sampler has "
            f"{ours[is_wrong][0]:.6g} where the library has {theirs[is_wrong][0]:.6g}. If the "
            "model reads random numbers or changing state, fix those; if not, these releases of "
            "the library, JAX and raptor_jax do not work together."
        )
    job.programs.is_checked = True
