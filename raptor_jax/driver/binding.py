"""Binding the programs to one call's data, as the `Problem` that warm-up takes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from raptor_jax.base.backend import Array, Tree
from raptor_jax.driver.inputs import Domain
from raptor_jax.driver.job import Job
from raptor_jax.driver.programs import Course, Data
from raptor_jax.samplers.frozen import Chunk, Packed
from raptor_jax.samplers.state import State
from raptor_jax.warmup.modes import Partition
from raptor_jax.warmup.problem import Problem
from raptor_jax.warmup.search.climbing import Ends
from raptor_jax.warmup.search.starts import Probe
from raptor_jax.warmup.tempering import Tempering

Call = Callable[[str, Callable[..., Tree], tuple], Tree]
"""Runs `program(*inputs)` for the named stage, and returns its outputs as NumPy arrays."""


class NoSupportError(ValueError):
    """The density was finite nowhere."""


def cast(tree: Tree, dtype: Any) -> Tree:
    """Floats to `dtype` and signed integers to int32, so that a program sees one signature."""

    def convert(leaf: Any) -> Array:
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        wanted = {"f": dtype, "i": np.int32}.get(leaf.dtype.kind, leaf.dtype)
        return leaf.astype(wanted)

    with np.errstate(over="ignore"):
        return jax.tree.map(convert, tree)


def bind(job: Job, data: Data, call: Call | None, is_differentiable: bool) -> Problem:
    """Without `call`, the problem is traced."""
    programs, domain, dtype = job.programs, job.domain, job.domain.layout.dtype
    xp, population = np if call else jnp, job.sizes.population

    def perform(stage: str, listed: Callable[..., list[Array]], inputs: tuple) -> list[Array]:
        """Outputs are plain lists, which a checkpoint can log."""
        if call is None:
            return listed(*cast(inputs, dtype))
        return cast(call(stage, listed, cast(inputs, dtype)), np.float64)

    def in_batches(stage: str, mapped: Callable[..., list[Array]], *arrays: Array) -> list[Array]:
        """Cut the last axes into a stack of populations, and join the outputs up again."""
        count = arrays[0].shape[1]
        index = np.minimum(np.arange(count + -count % population), count - 1)
        stacks = (xp.asarray(a)[:, index.reshape(-1, population)].swapaxes(0, 1) for a in arrays)
        return [
            xp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1)[..., :count]
            if part.ndim > 1
            else part.sum()
            for part in perform(stage, mapped, tuple(stacks))
        ]

    def values_of(points: Array) -> list[Array]:
        return [programs.evaluate.map(lambda batch: (data, batch), points)]

    def climb(num_steps: int, *arrays: Array) -> tuple[Ends, Array]:
        def arguments(*batch: Array) -> tuple:
            return is_differentiable, data, *batch, np.int32(num_steps)

        def ends_of(*stacks: Array) -> list[Array]:
            return jax.tree.leaves(programs.climb.map(arguments, *stacks))

        *ends, steps_taken = in_batches("searching", ends_of, *arrays)
        return Ends(*ends), steps_taken

    def chunk_of(state: State, course: Course) -> list[Array]:
        program = programs.advance if call else programs.advance.inline
        return jax.tree.leaves(program(problem.has_gradient_move, None, data, state, course)[:2])

    def advance(state: State, stride: Array, tempering: Tempering) -> tuple[State, Chunk]:
        partition = Partition.single(len(state.mixture.weights))
        stage = "annealing" if call and tempering.beta < 1 else "fitting"
        *moved, draws, tally = perform(
            stage, chunk_of, (state, Course(stride, tempering, partition))
        )
        chunk = Packed(draws, tally).unpack()
        if call is not None and chunk.tally.num_infinite.any():
            refuse_infinite(domain, chunk.tally.fault[chunk.tally.num_infinite.argmax()])
        return state._moved(*moved), chunk

    problem = Problem(
        evaluate=lambda points: in_batches("", values_of, points)[0],
        differentiate=lambda points, scales: climb(1, points, scales, 0 * scales)[0][1:3],
        climb=functools.partial(climb, job.sizes.climb_steps),
        advance=advance,
        space=domain.space,
        hints=cast(domain.hints, np.float64) if call else domain.hints,
        sizes=job.sizes,
        is_differentiable=is_differentiable,
        xp=xp,
    )
    return problem


def describe(domain: Domain, free: np.ndarray) -> str:
    """An unconstrained point, as the user would write it."""
    point = domain.space.constrain(free[:, None].astype(domain.layout.dtype))[0][:, 0]
    return domain.layout.describe(point)


def refuse_infinite(domain: Domain, free: np.ndarray) -> None:
    raise ValueError(
        f"logdensity_fn must be below +inf, but returned +inf at {describe(domain, free)}. Check "
        "the sign of any infinite penalty, or exclude the singularity with bounds."
    )


def check_probe(domain: Domain, probe: Probe) -> None:
    """Refuse a density that is of no use, before anything long is compiled."""
    points, values, is_blank, cost = probe
    if values[0] == np.inf:
        refuse_infinite(domain, points[:, 0])
    if not np.isfinite(values[0]):
        raise NoSupportError(
            f"logdensity_fn must be finite somewhere, but was -inf or NaN at all {int(cost):,} "
            f"positions tried; it is {values[0]} at {describe(domain, points[:, 0])}. Pass a "
            "position or starts inside the support, or tighter bounds."
        )
    if is_blank and abs(values[0]) * np.finfo(domain.layout.dtype).eps > 1:
        raise ValueError(
            f"logdensity_fn must vary, but was {values[0]:.3g} at all {int(cost):,} positions "
            "tried. If that is a penalty outside a small support, pass a point inside in starts, "
            "or tighter bounds."
        )


def has_usable_gradient(problem: Problem, probe: Probe) -> bool:
    """Whether most of the best points have a gradient. `climb` gives zero for one with a NaN."""
    best = np.arange(min(np.isfinite(probe.values).sum(), 32))
    points = probe.points[:, np.resize(best, problem.population)]
    gradients = problem.differentiate(points, np.ones_like(points))[1]
    return bool((gradients != 0).any(0).mean() > 0.5)
