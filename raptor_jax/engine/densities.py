"""A job's target, as the `Density` that the method takes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import Mesh

from raptor_jax.base.backend import Array, Tree, flatten, namespace
from raptor_jax.base.host import is_on_cpu
from raptor_jax.engine.job import Job
from raptor_jax.engine.programs import Data, Programs
from raptor_jax.method.climbing import value_and_gradient
from raptor_jax.method.density import Density
from raptor_jax.method.sizes import Sizes
from raptor_jax.samplers.sharding import split_and_gather
from raptor_jax.space.bounds import Space
from raptor_jax.space.exchanges import Guess
from raptor_jax.target.blocking import mapped
from raptor_jax.target.hints import Hints

_CHEAP_WIDTH, _DEAR_WIDTH = 128, 32  # points in a call: padding a dear density would waste more


class Form(NamedTuple):
    """All that the method's programs know of a density, but for its calls.

    Attributes:
        is_weighed: as in `Integers`.
        width: on a CPU, the points in every call, so that the density is compiled for one shape.
        aux: the shapes and the structure of any that must travel with the values.
    """

    sizes: Sizes
    has_gradient: bool
    has_solver: bool
    is_weighed: bool
    guesses: tuple[Guess, ...]
    width: int | None
    aux: tuple

    @classmethod
    def of(cls, job: Job, is_alone: bool = True) -> "Form":
        """A fit that `is_alone` has the whole of an accelerator to fill."""
        target, programs, integers = job.target, job.programs, job.domain.integers
        # A callback works through its batch point by point, so width would only add calls.
        is_wide = is_alone and not (is_on_cpu() or target.has_callbacks)
        names = "num_chains", "thin", "num_components", "effort"
        chosen = {name: getattr(job.options, name) for name in names}
        leaves, structure = flatten(programs.aux_shapes if target.carries_aux else None)
        sizes = Sizes.of(job.domain.layout.size, programs.price, is_wide, **chosen)
        width = min(programs.block_width, _CHEAP_WIDTH if sizes.cheapness == 1 else _DEAR_WIDTH)
        return cls(
            sizes=sizes,
            has_gradient=programs.is_differentiable and not target.carries_aux,
            has_solver=programs.has_solver,
            is_weighed=bool(integers and integers.is_weighed and integers.treatment.base),
            guesses=target.guesses,
            width=width if is_on_cpu() and not target.has_callbacks else None,
            aux=(tuple(leaves), structure),
        )

    def density(self, calls: "Calls", space: Space, hints: Hints) -> Density:
        gradients = calls.gradients if self.has_gradient else None
        unguessed = (lambda points, _: calls.weights(points)) if self.is_weighed else None
        rest = self.sizes, self.has_solver, unguessed, self.guesses
        return Density(calls.values, gradients, space, jax.tree.map(jnp.asarray, hints), *rest)


class Calls(NamedTuple):
    """As in `Density`."""

    values: Callable[[Array], tuple[Array, Tree]]
    gradients: Callable[[Array], tuple[Array, Array]]
    weights: Callable[[Array], tuple[Array, Array]]

    @classmethod
    def of(cls, programs: Programs, form: Form, data: Data) -> "Calls":
        logdensity = functools.partial(programs.logdensity, data)

        def gradients(points: Array) -> tuple[Array, Array]:
            return value_and_gradient(logdensity, True, points, points)

        def values(points: Array) -> tuple[Array, Tree]:
            if form.is_weighed and form.has_gradient:  # the sum, and not the weight of one term
                return gradients(points)[0], None
            if not form.aux[0]:
                return logdensity(points), form.aux[1].unflatten([])
            found, aux = programs.valued(data, points)
            return found, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), aux)

        return cls(values, gradients, functools.partial(programs.weights, data))


def hints_of(job: Job, sizes: Sizes) -> Hints:
    """Every start is climbed from, so those that are only prior draws get half a batch at most."""
    hints, spare = job.domain.hints, max(job.domain.num_drawn - sizes.climbs // 2, 0)
    starts = [job.warm.starts.astype(hints.starts.dtype)] if job.warm else []
    starts.append(hints.starts[:, : hints.starts.shape[1] - spare])
    return hints._replace(starts=namespace(starts).hstack(starts))


def density_of(
    programs: Programs, form: Form, mesh: Mesh | None, data: Data, hints: Hints
) -> Density:
    """A mesh splits each batch of calls. Everything else is done on every device alike."""

    @functools.partial(jax.jit, static_argnums=0)
    def at_once(name: str, data: Data, points: Array) -> Tree:
        return getattr(Calls.of(programs, form, data), name)(points)

    @functools.partial(jax.jit, static_argnums=0)
    def call(name: str, data: Data, points: Array) -> Tree:
        def on_device(part: Array, _: tuple, data: Data) -> tuple[Tree, None]:
            if form.width is None:
                return at_once(name, data, part), None

            # Unless it is inlined, XLA sees that it has met these kernels before.
            def apart(block: Array) -> Tree:
                return set_xla_metadata(at_once(name, data, block), inlineable="false")

            return mapped(apart, form.width, part), None

        count, num_devices = points.shape[1], mesh.size if mesh else 1
        points = jnp.pad(points, [(0, 0), (0, -count % num_devices)], "edge")
        outputs = split_and_gather(on_device, mesh, -1, points, data)[0]
        return jax.tree.map(lambda leaf: leaf[..., :count], outputs)

    prepared = programs.prepared(data)
    calls = Calls._make(functools.partial(call, name, prepared) for name in Calls._fields)
    return form.density(calls, data.space, hints)
