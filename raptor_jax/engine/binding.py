"""Binding the programs to one call's data, as the `Problem` that warm-up takes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, Tree, flatten
from raptor_jax.engine.job import Job
from raptor_jax.engine.programs import Course
from raptor_jax.engine.stepping import send_steps
from raptor_jax.fit.annealing import Tempering
from raptor_jax.fit.labelling.modes import Partition
from raptor_jax.fit.problem import Problem, Step
from raptor_jax.fit.search.starts import Probe
from raptor_jax.method.climbing import Ends
from raptor_jax.samplers.frozen import Chunk, Packed
from raptor_jax.samplers.state import State
from raptor_jax.samplers.transported import transport_of
from raptor_jax.target.compiling import Batches, Program, run_batches
from raptor_jax.target.inputs import Domain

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


def bind(job: Job, call: Call, is_differentiable: bool, is_narrow: bool = False) -> Problem:
    """A warm start takes a narrow population."""
    data, sizes = job.data, job.sizes.narrowed(job.num_devices) if is_narrow else job.sizes
    programs, domain, dtype, setup = job.programs, job.domain, job.domain.layout.dtype, job.setup
    population, length = sizes.population, sizes.length

    def perform(stage: str, requests: Callable[..., list[Batches]], *inputs: Tree) -> list[Array]:
        """Outputs are plain lists, which a checkpoint can log."""

        def listed(*inputs: Tree) -> list[Array]:
            return jax.tree.leaves(run_batches(*requests(*inputs)))

        return cast(call(stage, listed, cast(inputs, dtype)), np.float64)

    def stacked(array: Array) -> Array:
        """Cut the last axis into a stack of populations."""
        count = array.shape[1]
        if count % population:
            array = np.pad(array, [(0, 0), (0, -count % population)], "edge")
        return array.reshape(len(array), -1, population).swapaxes(0, 1)

    def joined(stack: Array, count: int) -> Array:
        return np.moveaxis(stack, 0, -2).reshape(*stack.shape[1:-1], -1)[..., :count]

    def values_of(points: Array) -> Batches:
        return Batches(programs.evaluate, lambda batch: (setup, data, batch), (points,))

    def evaluate(points: Array) -> Array:
        return joined(perform("", lambda x: [values_of(x)], stacked(points))[0], points.shape[1])

    def search(program: Program, arrays: tuple[Array, ...], *rest: Array) -> list[Array]:
        def requests(*stacks: Array) -> list[Batches]:
            return [
                Batches(program, lambda *x: (setup, is_differentiable, data, *x, *rest), stacks)
            ]

        outputs, count = perform("searching", requests, *map(stacked, arrays)), arrays[0].shape[1]
        return [joined(part, count) if part.ndim > 1 else part.sum() for part in outputs]

    def climb(num_steps: int, *arrays: Array) -> tuple[Ends, Array]:
        *ends, steps_taken = search(programs.climb, arrays, np.int32(num_steps))
        return Ends(*ends), steps_taken

    def differentiate(points: Array, scales: Array) -> Sequence[Array]:
        if setup.is_blocked or (is_differentiable and not problem.affords_mixture):
            return search(programs.slopes, (points, scales))
        return climb(1, points, scales, 0 * scales)[0][1:3]  # one program fewer to compile

    def send(count: int, step: Step, given: Tree, carry: Tree) -> tuple[Tree, Array]:
        def listed(*inputs: Tree) -> list[Array]:
            static, batch = (setup, True, data), np.zeros((sizes.dimension, population), dtype)
            slopes = functools.partial(programs.slopes.ready(*static, batch, batch), *static)
            return jax.tree.leaves(send_steps(slopes, sizes, data.space, count, step, *inputs))

        *leaves, calls = cast(call("searching", listed, cast((given, carry), dtype)), np.float64)
        return flatten(carry)[1].unflatten(leaves), calls

    def chunks_of(state: State, course: Course, points: Array | None) -> list[Batches]:
        def arguments(number: Array, *chains: Array) -> tuple:
            steps = number.astype(np.uint32) * course.stride.astype(np.uint32) * length
            start = state._moved(streams.advance(state.iteration, steps), *chains)
            return setup, problem.moves_by_gradient(state), length, data, start, course

        chains = (
            x.reshape(-1, population, *x.shape[1:]) for x in (state.position, state.logdensity)
        )
        stacks = np.arange(len(state.logdensity) // population), *chains
        return [
            Batches(programs.advance, arguments, stacks),
            *([] if points is None else [values_of(points)]),
        ]

    def advance(
        state: State, stride: Array, tempering: Tempering, points: Array
    ) -> tuple[Chunk, Array]:
        transport = transport_of(state)
        size = len((transport.maps if transport else state.mixture).weights)
        course = Course(stride, tempering, Partition.single(size))
        stage = "annealing" if tempering.beta < 1 else "fitting"
        outputs = perform(
            stage, chunks_of, state, course, None if points is None else stacked(points)
        )
        parts = outputs[3 : 6 if transport else 5]
        chunk = Packed(*(part.reshape(-1, *part.shape[2:]) for part in parts)).unpack()
        # Annealing visits absurd places, where many a sound density overflows.
        if stage == "fitting" and chunk.tally.num_infinite.any():
            refuse_infinite(domain, chunk.tally.fault[chunk.tally.num_infinite.argmax()])
        return chunk, None if points is None else joined(outputs[-1], points.shape[1])

    # A CPU's host waits for nothing, and would only have more to compile.
    is_sent = setup.is_blocked and is_differentiable and setup.mesh is None
    problem = Problem(
        evaluate=evaluate,
        differentiate=differentiate,
        climb=climb,
        advance=advance,
        space=domain.space,
        hints=cast(domain.hints, np.float64),
        sizes=sizes,
        is_differentiable=is_differentiable,
        xp=np,
        price=programs.price,
        has_solver=programs.has_solver,
        has_callbacks=job.target.has_callbacks,
        num_drawn=domain.num_drawn,
        send=send if is_sent and not job.target.has_callbacks else None,
    )
    return problem


def describe(domain: Domain, free: np.ndarray) -> str:
    """An unconstrained point, as the user would write it if no model or prior transforms it."""
    point = domain.space.constrain(free[:, None].astype(domain.layout.dtype))[0][:, 0]
    is_plain = domain.subject == "logdensity_fn" and domain.is_plain
    return domain.layout.describe(point, is_plain)


def refuse_infinite(domain: Domain, free: np.ndarray) -> None:
    raise ValueError(
        f"{domain.subject} must be below +inf, but returned +inf at {describe(domain, free)}. "
        "Check the sign of any infinite penalty, or keep the parameters off the singularity."
    )


def check_probe(domain: Domain, probe: Probe) -> None:
    """Refuse a density that is of no use, before anything long is compiled."""
    points, values, is_blank, cost = probe
    if values[0] == np.inf:
        refuse_infinite(domain, points[:, 0])
    if not np.isfinite(values[0]):
        raise NoSupportError(
            f"{domain.subject} must be finite somewhere, but was -inf or NaN at all {int(cost):,} "
            f"positions tried; it is {values[0]} at {describe(domain, points[:, 0])}. Pass a point "
            "inside the support in starts."
        )
    if is_blank and abs(values[0]) * np.finfo(domain.layout.dtype).eps > 1:
        raise ValueError(
            f"{domain.subject} must vary, but was {values[0]:.3g} at all {int(cost):,} positions "
            "tried. If that is a penalty outside a small support, pass a point inside in starts."
        )


def has_usable_gradient(problem: Problem, probe: Probe) -> bool:
    """Whether most of the best points have a gradient. `climb` gives zero for one with a NaN."""
    best = np.arange(min(np.isfinite(probe.values).sum(), 32))
    points = probe.points[:, np.resize(best, problem.population)]
    gradients = problem.differentiate(points, np.ones_like(points))[1]
    return bool((gradients != 0).any(0).mean() > 0.5)
