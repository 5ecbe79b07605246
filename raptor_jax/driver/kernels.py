"""A frozen fit as a kernel, which moves chains that its caller holds."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, ranks
from raptor_jax.draw.keeping import notes_of
from raptor_jax.draw.stepping import Stepper
from raptor_jax.engine.densities import Calls, Form
from raptor_jax.engine.hosting import hosting
from raptor_jax.engine.job import Job
from raptor_jax.fit.outcome import Notes
from raptor_jax.method import laplace
from raptor_jax.method.chains import MOST_LEAPFROGS, NUM_MOVES, Chains, Fades, Pace, advance
from raptor_jax.method.components import Components
from raptor_jax.method.density import Tally
from raptor_jax.method.laplace import Layer
from raptor_jax.method.loops import only_if
from raptor_jax.method.modes import Partition
from raptor_jax.space.bounds import Space
from raptor_jax.target.hints import Hints
from raptor_jax.target.waiting import fetch


class Draw(NamedTuple):
    """Of each chain, on the unconstrained scale. Modes are numbered from the heaviest."""

    position: Float[Array, "chain d"]
    logdensity: Float[Array, " chain"]
    mode: Int[Array, " chain"]


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["space", "hints", "layer", "q", "partition", "steps", "stride", "fade"],
    meta_fields=["form"],
)
@dataclasses.dataclass(frozen=True)
class Kernel:
    form: Form
    space: Space
    hints: Hints
    layer: Layer
    q: Components
    partition: Partition
    steps: Float[Array, "K 2"]
    stride: Array
    fade: Array

    def moved(
        self, logdensity_fn: Callable[[Array], Array], key: Array, position: Float[Array, "chain d"]
    ) -> tuple[Draw, Array]:
        """The next draws, and the chances with which their last proposals were accepted.

        No value is kept between calls, so the density may have changed.
        """
        gradients = jax.vmap(jax.value_and_grad(logdensity_fn), 1, (0, 1))
        calls = Calls(lambda x: (jax.vmap(logdensity_fn, 1)(x), None), gradients, gradients)
        density, layer = self.form.density(calls, self.space, self.hints), self.layer
        points, labels, _ = Chains.at(density, position.T, jnp.zeros(len(position), np.int32))
        if laplace.may_have_layer(density):
            points = only_if(layer.is_on, lambda x: laplace.lowered(density, layer, x)[0], points)
        pace = Pace(
            np.int32(1), self.stride, np.int32(MOST_LEAPFROGS), jnp.array(True), self.fade > 0
        )
        start = (
            Chains(points, labels, self.steps),
            Fades.of(density, self.fade),
            Tally.of(position[0]),
        )
        end = advance(density, layer, self.q, self.partition.votes, key, *start, pace)
        points, modes = end.chains.points, self.partition.groups[end.block.regions[0]]
        return Draw(points.x.T, points.value, modes), end.chances


def tuned_kernel(job: Job) -> tuple[Kernel, Draw, Notes]:
    """With the first draws of its chains, and what warm-up learned of how far to trust it."""
    with hosting(job) as host:
        stepper = Stepper(host)
        next(_ for _ in stepper.blocks() if stepper.state.progress.is_frozen)
        drawing = stepper.state.drawing.begun(np.float32(np.inf))
        stepper.state = stepper.state._replace(drawing=drawing)
        block = next(itertools.dropwhile(lambda x: x[0] < 0, stepper.blocks()))[1]
        state, block, last = fetch((stepper.state, block.kept, stepper.closing()))

    groups, drawing, sizes = state.partition.groups, state.drawing, stepper.form.sizes
    numbers = ranks(np.bincount(groups, state.q.weights, len(groups))).astype(np.int32)
    fade = drawing.fades.length * state.partition.has_modes(state.q)
    cycle = NUM_MOVES + (fade > 0)
    kernel = Kernel(
        form=stepper.form._replace(sizes=sizes._replace(chains=sizes.kept, points=sizes.kept)),
        space=job.domain.space,
        hints=job.domain.hints,
        layer=state.layer,
        q=state.q,
        partition=state.partition._replace(groups=numbers[groups]),
        steps=state.chains.steps,
        stride=np.int32(-(-drawing.stride // cycle) * cycle),
        fade=np.int32(fade),
    )
    points, row = state.chains.points, sizes.block - 1
    draw = Draw(points.x.T[: sizes.kept], points.value[: sizes.kept], numbers[block.mode[row]])
    return kernel, draw, notes_of(job, state, last)
