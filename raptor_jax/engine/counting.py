"""The user's density as a function of any number of points, with no call for padding."""

import itertools
import math
from collections.abc import Callable

import jax
import numpy as np

from raptor_jax.base.backend import Array
from raptor_jax.engine.job import Job
from raptor_jax.space.integers import TypedLayout
from raptor_jax.target import callbacks, devices
from raptor_jax.target.compiling import Batches, Program, run_batches

# A batch is made up of compiled widths. Each takes time to compile, but a callback may have a pool.
_WIDTHS, _CALLBACK_WIDTHS = (32, 1), (64, 8, 1)


def outputs(job: Job, free: Array) -> list[Array]:
    """Which points were called, the log densities in float64, and the leaves of the aux."""
    if job.target.box is not None:
        return _from_black_box(job, free)
    widest, *rest = _CALLBACK_WIDTHS if job.target.has_callbacks else _WIDTHS
    arguments = {math.lcm(widest, job.num_devices): _on_mesh(job)} | dict.fromkeys(
        rest, (None, job.data)
    )
    values, *aux = _in_widths(job, job.programs.outputs, arguments, free)
    return [np.ones(len(values), bool), values.astype(np.float64), *aux]


def gradients(job: Job, free: Array) -> list[Array]:
    """Climbs ask for only a few at a time."""
    return [_in_widths(job, job.programs.gradients, {1: (job.data,)}, free)[0].astype(np.float64)]


def _on_mesh(job: Job) -> tuple:
    return job.mesh, devices.place(job.mesh, job.data) if job.mesh else job.data


def _in_widths(job: Job, program: Program, arguments: dict[int, tuple], free: Array) -> list[Array]:
    """`arguments` come before the points, for each width from the widest down."""
    rows, requests = free.T.astype(job.domain.layout.dtype), []
    for width, first in arguments.items():
        rows, stack = rows[len(rows) // width * width :], rows[: len(rows) // width * width]
        if len(stack):
            stack = stack.reshape(-1, width, len(free))
            requests.append(Batches(program, _after(first), (stack,)))
    parts = map(jax.tree.leaves, run_batches(*requests))
    return [np.concatenate(list(itertools.chain(*leaves))) for leaves in zip(*parts, strict=True)]


def _after(first: tuple) -> Callable[[Array], tuple]:
    return lambda rows: (*first, rows)


def _from_black_box(job: Job, free: Array) -> list[Array]:
    """Called without JAX, so in float64, and only where the prior has mass."""
    target, domain, form = job.target, job.domain, job.programs.aux_shapes
    assert target.box is not None
    points, log_densities = domain.space.constrain(free)
    layout, rows, extras = domain.layout, points.T, []
    if target.presentation.has_prior:
        positions, log_priors = domain.placed(rows)
        layout, log_densities = TypedLayout.like(positions, 1), log_densities + log_priors
        extras = [*([] if domain.is_plain else jax.tree.leaves(positions)), log_priors]
        rows, form = layout.flatten(positions), form[-1]

    is_inside, number = log_densities > -np.inf, jax.ShapeDtypeStruct((), np.float64)
    form = (number, form) if target.has_aux else number
    args = target.arguments.joined(jax.tree.map(np.asarray, target.arguments.arrays))
    values, *aux = callbacks.call_directly(
        target.box, form, layout, domain.rest, rows, is_inside, args
    )
    extras = [x.astype(domain.layout.dtype) if x.dtype.kind == "f" else x for x in extras]
    return [is_inside, np.where(is_inside, values + log_densities, -np.inf), *extras, *aux]
