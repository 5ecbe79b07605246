"""Weighted points under `jax.jit` or `jax.vmap`: the whole run is one callback to the host.

Calls can be counted one by one only there. A density that needs a budget is so dear that the
callback costs nothing beside it. A batch takes its fits in turn, on the CPU.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from raptor_jax.base.backend import Array, Tree, is_traced
from raptor_jax.base.host import call_host, host_device
from raptor_jax.draw.weighted import blank_outcome
from raptor_jax.driver.budgeted import points_for
from raptor_jax.driver.ways import Answer, answer_of, perform
from raptor_jax.engine.binding import NoSupportError, cast
from raptor_jax.engine.job import Job
from raptor_jax.fit import settings
from raptor_jax.result.result import Memory
from raptor_jax.target.waiting import on_this_thread


def run_called_back(job: Job, cap: Array, has_nodes: bool) -> Answer:
    target = job.target
    options = dataclasses.replace(job.options, progress=False, warm_start=None)
    size = options.num_components or settings.BUDGET_COMPONENTS
    # A prior that was built inside the trace can be evaluated only with the density.
    prior, rest = target.domain.prior, target.domain.rest
    box = None if prior is not None and is_traced(prior.quantiles) else target.box
    bare, arguments = target.without_data(), target.arguments._replace(arrays=[])
    density, prior = target.density.without_data(), prior if box else None
    fixed, moving = (None, job.warm) if is_traced(job.warm) else (job.warm, None)
    operands, arrays = target.density.operands._replace(handle=None), target.arguments.arrays
    inputs = job.key, target.domain[1:3], operands, moving, arrays if box else []

    def job_with(key: Array, places: tuple, operands: Tree, warm: Tree, arrays: list) -> Job:
        domain = bare.domain._replace(space=places[0], hints=places[1], rest=rest, prior=prior)
        own: dict[str, Any] = {"density": density.with_operands(operands), "box": box}
        own["arguments"] = arguments._replace(arrays=arrays)
        made = Job.of(key, dataclasses.replace(bare, domain=domain, **own), options)
        return dataclasses.replace(made, is_traced=False, warm=fixed or cast(warm, np.float64))

    def blank(job: Job) -> Answer:
        outcome = blank_outcome(job.domain.layout.size, job.programs.aux_shapes, 0)
        with np.errstate(all="ignore"):
            return answer_of(outcome, job, has_nodes)

    def on_host(cap: Array, inputs: tuple) -> Tree:
        with jax.default_device(host_device()), on_this_thread():
            job = job_with(*inputs)
            try:
                with points_for(job, int(cap)) as points:
                    return _uniform(perform(points, job, has_nodes), size)
            except NoSupportError:  # one bad data set must not end a batch
                return _uniform(blank(job), size)

    stand_ins = jax.tree.map(lambda x: np.ones(np.shape(x), np.result_type(x)), inputs)
    form = _uniform(blank(job_with(*stand_ins)), size)
    form = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), form)
    return call_host(on_host, form, cap, inputs, vmap_method="sequential")


def _uniform(answer: Answer, size: int) -> Any:
    """With `size` rows of modes and components, and JAX's own types, whatever the run found."""
    result, nodes = answer
    details, figures = result._details, result._details.figures
    assert figures.reliability is not None

    def padded(tree: Tree, mode: Any = "constant") -> Tree:
        def pad(x: Array) -> Array:
            return np.pad(x[:size], [(0, size - len(x[:size]))] + [(0, 0)] * (x.ndim - 1), mode)

        return jax.tree.map(pad, tree)

    by_mode = {
        name: padded(getattr(figures, name)) for name in ("modes", "crossings", "expected_weights")
    }
    figures = figures._replace(reliability=figures.reliability._replace(quarters=None), **by_mode)
    details = details._replace(figures=figures, mode_means=padded(details.mode_means))
    mixture = padded(result.mixture, "edge")._replace(weights=padded(result.mixture.weights))
    result = dataclasses.replace(result, _mixture=mixture, _details=details, _fit=Memory())

    def narrowed(leaf: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))

    return jax.tree.map(narrowed, (result, nodes))
