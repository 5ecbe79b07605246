"""The method's programs, as the host calls them.

A CPU runs them in pieces, with the density compiled apart. On an accelerator or a mesh each is one
program, since the host would wait for every piece.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.backend import register_backend_cache

from raptor_jax.base.backend import Array, Tree, flatten, is_x64
from raptor_jax.base.host import is_on_cpu
from raptor_jax.engine.densities import Calls, Form, density_of, hints_of
from raptor_jax.engine.job import Job
from raptor_jax.engine.pieces import InPieces, left_to_host
from raptor_jax.engine.programs import Data
from raptor_jax.target import devices
from raptor_jax.target.compiling import Program
from raptor_jax.target.hints import Hints

Stage = Callable[..., Tree]
"""Takes a function of a `Density` and some arrays, and those arrays."""


def staged(job: Job, form: Form) -> Stage:
    """The data are sent once."""
    data, hints = devices.place(job.mesh, (job.data, hints_of(job, form.sizes)))
    if job.mesh is not None or not is_on_cpu():
        return lambda function, *inputs: _whole(job, form, function)(data, hints, *inputs)
    data = job.programs.prepare(data)
    calls = {name: _in_batches(job, form, name, data) for name in Calls._fields}

    def run(function: Callable[..., Tree], *inputs: Tree) -> Tree:
        leaves, structure = flatten(inputs := (data.space, hints, *inputs))
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
        return _in_pieces(function, form._replace(width=None), structure, shapes, is_x64())(
            calls, *inputs
        )

    return run


def _whole(job: Job, form: Form, function: Callable[..., Tree]) -> Callable[..., Tree]:
    programs, mesh, name = job.programs, job.mesh, (function, form, job.mesh)

    def of_arrays(data: Data, hints: Hints, *inputs: Tree) -> Tree:
        return function(density_of(programs, form, mesh, data, hints), *inputs)

    if name not in programs.whole_runs:
        programs.whole_runs[name] = Program(of_arrays)
    return lambda *inputs: programs.whole_runs[name].ready(*inputs)(*inputs)


def _in_batches(job: Job, form: Form, name: str, data: Data) -> Callable[[Array], list[Array]]:
    """One of `Calls`, for any number of points. Only a callback is compiled for each number."""
    programs, compiled = job.programs, dict[int, Callable]()
    key = name, form.has_gradient, form.is_weighed, form.aux

    def leaves_at(data: Data, points: Array) -> list[Array]:
        return jax.tree.leaves(getattr(Calls.of(programs, form, data), name)(points))

    def call(points: Array) -> list[Array]:
        points, count = np.asarray(points), points.shape[1]
        width = form.width or count
        if count % width:
            points = points[:, np.minimum(np.arange(count + -count % width), count - 1)]
        if width not in compiled:
            program = programs.whole_runs.setdefault(key, Program(leaves_at))
            compiled[width] = program.prepare(data, points[:, :width]).result()
        parts = [compiled[width](data, points[:, i : i + width]) for i in range(0, count, width)]
        if count == width:
            return parts[0]
        return [np.concatenate(x, -1)[..., :count] for x in zip(*parts, strict=True)]

    return call


@functools.lru_cache(maxsize=96)
def _in_pieces(function: Callable, form: Form, structure: Any, shapes: tuple, _: bool) -> InPieces:
    def values(points: Array) -> tuple[Array, Tree]:
        aux = [jax.ShapeDtypeStruct((*x.shape, points.shape[1]), x.dtype) for x in form.aux[0]]
        return left_to_host("values", (points[0], form.aux[1].unflatten(aux)), points)

    def pair(name: str) -> Callable[[Array], tuple[Array, Array]]:
        return lambda points: left_to_host(name, (points[0], points), points)

    def of_arrays(space: Tree, hints: Hints, *inputs: Tree) -> Tree:
        calls = Calls(values, pair("gradients"), pair("weights"))
        return function(form.density(calls, space, hints), *inputs)

    return InPieces(of_arrays, *structure.unflatten(shapes))


register_backend_cache(_in_pieces, "raptor_jax stages")
