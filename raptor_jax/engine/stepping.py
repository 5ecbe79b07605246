"""Sending the steps of a loop to an accelerator, with one wait for them all.

A step is cut in two where it asks for gradients, and the density's own program runs between the
halves. So the density is not compiled again, and the halves serve any density of the same size.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from raptor_jax.base.backend import Array, Tree, full_precision
from raptor_jax.fit.problem import Problem, Step
from raptor_jax.fit.settings import Sizes
from raptor_jax.space.bounds import Space
from raptor_jax.target.waiting import fetch, in_background, wait


def send_steps(
    slopes: Callable[[Array, Array], tuple],
    sizes: Sizes,
    space: Space,
    count: int,
    step: Step,
    given: Tree,
    carry: Tree,
) -> tuple[Tree, Array]:
    """As `Problem.steps`. `slopes` takes one population, and returns before it has run."""

    @full_precision
    def run_all() -> tuple[Tree, list[Array]]:
        shared, state, calls = jax.device_put(given), carry, []
        for number in np.arange(count, dtype=np.int32):
            inputs = step, sizes, space, shared, number, state
            state, own = _finish(*inputs, [slopes(*batch) for batch in _begin(*inputs)])
            calls.append(own)
        return fetch((state, calls))

    end, calls = wait(in_background(run_all))
    return end, np.sum(calls)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _begin(step: Step, sizes: Sizes, space: Space, *inputs: Tree) -> list[tuple[Array, Array]]:
    """The points and scales that the step asks about, a population at a time."""
    batches: list[tuple[Array, Array]] = []

    def populations(array: Array) -> list[Array]:
        array = jnp.pad(array, [(0, 0), (0, -array.shape[1] % sizes.population)], "edge")
        return jnp.split(array, array.shape[1] // sizes.population, 1)

    def differentiate(points: Array, scales: Array) -> tuple[Array, Array]:
        batches.extend(zip(populations(points), populations(scales), strict=True))
        return points[0], points  # only their shapes matter

    step(_with_gradients(differentiate, sizes, space), *inputs)
    return batches


@functools.partial(jax.jit, static_argnums=(0, 1))
def _finish(step: Step, sizes: Sizes, space: Space, *inputs: Tree) -> tuple[Tree, Array]:
    """The last input holds the values and gradients of each population."""

    def differentiate(points: Array, _: Array) -> list[Array]:
        return [jnp.hstack(x)[..., : points.shape[1]] for x in zip(*inputs[-1], strict=True)]

    return step(_with_gradients(differentiate, sizes, space), *inputs[:-1])


def _with_gradients(differentiate: Callable, sizes: Sizes, space: Space) -> Problem:
    nothing: Tree = None
    return Problem(nothing, differentiate, nothing, nothing, space, nothing, sizes, True, jnp)
