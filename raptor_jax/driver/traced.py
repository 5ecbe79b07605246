"""A call inside the caller's own program, with no side effects."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh

from raptor_jax.base.backend import Array, Tree, flatten, full_precision, is_traced
from raptor_jax.base.host import is_on_cpu
from raptor_jax.draw.looping import looped
from raptor_jax.driver.ways import Answer, answer_of
from raptor_jax.engine.binding import cast
from raptor_jax.engine.densities import Form
from raptor_jax.engine.job import Job
from raptor_jax.engine.programs import Data
from raptor_jax.fit.warm.earlier import WarmStart
from raptor_jax.target.compiling import quick_options
from raptor_jax.target.hints import Hints

_CROWD = 8  # so many fits side by side fill an accelerator, at the width that suits a CPU
_MOST_NUMBERS = 2**28  # in the largest arrays of the fits side by side: a few gigabytes in all


def run_traced(job: Job, has_nodes: bool) -> Answer:
    """Under `jax.vmap` alone this is one program too, and a second call compiles nothing."""
    target, mesh = job.target, job.mesh
    if mesh is not None and jax.sharding.get_abstract_mesh().empty:
        # Explicit axes would enter the types of all of warm-up's arrays.
        mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    options = dataclasses.replace(job.options, mesh=mesh, warm_start=None)
    kinds = (
        target.has_aux,
        target.presentation,
        target.guesses,
        target.domain.layout,
        target.domain.num_drawn,
    )
    is_outermost = not is_traced(jax.device_put(0.0))
    name, cache = (*options.shaping, *kinds, has_nodes, is_outermost), job.programs.whole_runs
    if name not in cache:
        nothing: dict[str, Any] = dict.fromkeys(("key", "data", "warm"))
        bare = dataclasses.replace(job, target=target.without_data(), options=options, **nothing)
        sizes = Form.of(job, is_alone=False).sizes
        numbers = sizes.points * (sizes.slots + sizes.dimension + job.programs.largest)
        function = batched_to_suit(functools.partial(_run, bare, has_nodes), numbers)
        cache[name] = jax.jit(function, compiler_options=quick_options() if is_outermost else None)
    data = Data(target.domain.space, target.density.lasting_operands)
    return cache[name](job.key, data, target.domain.hints, cast(job.warm, job.domain.layout.dtype))


def batched_to_suit(function: Callable[..., Answer], num_numbers: int) -> Callable[..., Answer]:
    """`function(is_alone, *inputs)`, of the inputs alone and with its own rule for `jax.vmap`.

    A CPU takes the fits in turn, which is over twice as fast: each stays in the cache, and waits
    for no other. An accelerator takes as many at once as it holds, given the `num_numbers` of one.
    """
    if is_on_cpu():
        return jax.custom_batching.sequential_vmap(lambda *inputs: function(True, *inputs))
    fit = jax.custom_batching.custom_vmap(lambda *inputs: function(True, *inputs))

    @fit.def_vmap
    def _(count: int, is_batched: list, *inputs: Tree) -> tuple[Answer, Tree]:
        flags, (leaves, structure) = jax.tree.leaves(is_batched), flatten(inputs)

        def one(index: Array) -> Answer:
            own = (x[index] if flag else x for x, flag in zip(leaves, flags, strict=True))
            return function(count < _CROWD, *jax.tree.unflatten(structure, own))

        # The last piece is filled up, since a smaller one would be compiled too.
        num_pieces = -(-count * num_numbers // _MOST_NUMBERS)
        width = -(-count // min(num_pieces, count))
        pieces = np.resize(np.arange(count, dtype=np.int32), (-(-count // width), width))
        answers = lax.map(jax.vmap(one), pieces)
        answers = jax.tree.map(lambda x: x.reshape(pieces.size, *x.shape[2:])[:count], answers)
        return answers, jax.tree.map(lambda _: True, answers)

    return fit


@full_precision
def _run(
    bare: Job,
    has_nodes: bool,
    is_alone: bool,
    key: Array,
    data: Data,
    hints: Hints,
    warm: WarmStart | None,
) -> Answer:
    domain = bare.domain._replace(space=data.space, hints=hints)
    target = dataclasses.replace(bare.target, domain=domain)
    job = dataclasses.replace(bare, key=key, target=target, data=data, warm=warm)
    with np.errstate(all="ignore"):
        return answer_of(looped(job, Form.of(job, is_alone)), job, has_nodes)
