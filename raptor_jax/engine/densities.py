"""A job's target, as the `Density` that the method takes."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from raptor_jax.base.backend import Array, Tree
from raptor_jax.base.host import is_on_cpu
from raptor_jax.engine.job import Job
from raptor_jax.method.climbing import value_and_gradient
from raptor_jax.method.density import Density
from raptor_jax.method.sizes import Sizes
from raptor_jax.samplers.sharding import split_and_gather


def sizes_of(job: Job, is_alone: bool) -> Sizes:
    """A fit that `is_alone` has the whole of an accelerator to fill."""
    # A callback works through its batch point by point, so width would only add calls.
    options, is_wide = job.options, is_alone and not (is_on_cpu() or job.target.has_callbacks)
    names = "num_chains", "num_draws", "thin", "num_components", "effort"
    chosen = {name: getattr(options, name) for name in names}
    return Sizes.of(job.domain.layout.size, job.programs.price, is_wide, **chosen)


def density_of(job: Job, sizes: Sizes) -> Density:
    """A mesh splits each batch of calls. Everything else is done on every device alike."""
    programs, data = job.programs, job.programs.prepared(job.data)

    def values(points: Array, data: Tree) -> tuple[Array, Tree]:
        if not job.target.carries_aux:
            return programs.logdensity(data, points), None
        found, aux = programs.valued(data, points)
        return found, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), aux)

    def gradients(points: Array, data: Tree) -> tuple[Array, Array]:
        return value_and_gradient(
            functools.partial(programs.logdensity, data), True, points, points
        )

    def split(function: Callable[[Array, Tree], Tree]) -> Callable[[Array], Tree]:
        @jax.jit
        def call(points: Array, data: Tree) -> Tree:
            count = points.shape[1]
            points = jnp.pad(points, [(0, 0), (0, -count % job.num_devices)], "edge")
            outputs, _ = split_and_gather(
                lambda part, _, data: (function(part, data), None), job.mesh, -1, points, data
            )
            return jax.tree.map(lambda leaf: leaf[..., :count], outputs)

        return lambda points: call(points, data)

    has_gradient = programs.is_differentiable and not job.target.carries_aux
    return Density(
        split(values),
        split(gradients) if has_gradient else None,
        job.domain.space,
        jax.tree.map(jnp.asarray, job.domain.hints),
        sizes,
        programs.has_solver,
    )
