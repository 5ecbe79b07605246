"""Binding the programs to one call's data, as the `Problem` that warm-up takes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, Tree
from raptor_jax.driver.compiling import Program
from raptor_jax.driver.inputs import Domain
from raptor_jax.driver.job import Job
from raptor_jax.driver.programs import Data
from raptor_jax.samplers.frozen import Chunk, Packed
from raptor_jax.samplers.state import State
from raptor_jax.warmup.climbing import Summits
from raptor_jax.warmup.problem import Problem
from raptor_jax.warmup.search import Hints, spread_starts

Call = Callable[[str, Callable[..., Tree], tuple], Tree]
"""Runs `program(*inputs)` for the named stage, and returns its outputs as NumPy arrays."""

_PROBES = 16  # populations to try before a density counts as nowhere finite


def population_for(effort: float) -> int:
    return 128 if effort >= 0.5 else 64 if effort >= 0.25 else 32 if effort > 0.1 else 16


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
    xp, population = np if call else jnp, population_for(job.effort)

    def perform(stage: str, listed: Callable[..., list[Array]], inputs: tuple) -> list[Array]:
        """Outputs are plain lists, which a checkpoint can log."""
        if call is None:
            return listed(*cast(inputs, dtype))
        return cast(call(stage, listed, cast(inputs, dtype)), np.float64)

    def run(stage: str, program: Program, static: tuple, *inputs: Tree) -> list[Array]:
        def listed(*inputs: Tree) -> list[Array]:
            outputs = (program if call else program.inline)(*static, data, *inputs)
            return jax.tree.leaves(outputs[:2] if program is programs.advance else outputs)

        return perform(stage, listed, inputs)

    def in_batches(stage: str, mapped: Callable[..., list[Array]], *arrays: Array) -> list[Array]:
        """Cut the last axes into a stack of populations, and join the outputs up again."""
        count = arrays[0].shape[1]
        index = np.minimum(np.arange(count + -count % population), count - 1)
        stacks = (xp.asarray(a)[:, index.reshape(-1, population)].swapaxes(0, 1) for a in arrays)
        outputs = (xp.moveaxis(part, 0, -2) for part in perform(stage, mapped, tuple(stacks)))
        return [part.reshape(*part.shape[:-2], -1)[..., :count] for part in outputs]

    def values_of(points: Array) -> list[Array]:
        return [programs.evaluate.map(lambda batch: (data, batch), points)]

    def slopes_of(*stacks: Array) -> list[Array]:
        once = np.int32(1)
        summits, _ = programs.climb.map(lambda *b: (is_differentiable, data, *b, once), *stacks)
        return [summits.values, summits.gradients]

    def climb(*inputs: Array) -> tuple[Summits, Array]:
        *summits, calls = run("searching", programs.climb, (is_differentiable,), *inputs)
        return Summits(*summits), calls

    def advance(state: State, stride: Array, has_gradient: bool) -> tuple[State, Chunk]:
        *moved, draws, tally = run("fitting", programs.advance, (has_gradient, None), state, stride)
        chunk = Packed(draws, tally).unpack()
        if call is not None and chunk.tally.num_infinite.any():
            refuse_infinite(domain, chunk.tally.fault[chunk.tally.num_infinite.argmax()])
        return state._moved(*moved), chunk

    return Problem(
        evaluate=lambda points: in_batches("", values_of, points)[0],
        differentiate=functools.partial(in_batches, "searching", slopes_of),
        heat=functools.partial(run, "searching", programs.heat, ()),
        climb=climb,
        advance=advance,
        space=domain.space,
        population=population,
        effort=job.effort,
        is_differentiable=is_differentiable,
        num_components=job.num_components,
        xp=xp,
    )


def describe(domain: Domain, free: np.ndarray) -> str:
    """An unconstrained point, as the user would write it."""
    point = domain.space.constrain(free[:, None].astype(domain.layout.dtype))[0][:, 0]
    return domain.layout.describe(point)


def refuse_infinite(domain: Domain, free: np.ndarray) -> None:
    raise ValueError(
        f"logdensity_fn must be below +inf, but returned +inf at {describe(domain, free)}. Check "
        "the sign of any infinite penalty, or exclude the singularity with bounds."
    )


def probe(
    problem: Problem, domain: Domain, key: Array
) -> tuple[Hints, np.ndarray, np.ndarray, int]:
    """Try the density before anything long is compiled.

    Returns hints that hold a point of the support; the last points tried, with their log densities;
    and the calls made.
    """
    hints = cast(domain.hints, np.float64)
    given, cost = hints.starts[:, : problem.population // 2], 0
    for attempt in range(_PROBES + 1):
        points = spread_starts(problem, streams.fold(key, attempt), hints)[0]
        points[:, ::2][:, : given.shape[1]] = given
        points = hints.starts if attempt == _PROBES else points
        values = problem.evaluate(points)
        cost += problem.calls_for(points)
        if (values == np.inf).any():
            refuse_infinite(domain, points[:, np.flatnonzero(values == np.inf)[0]])
        if np.isfinite(values).any():
            if not np.isfinite(values[::2][: given.shape[1]]).any():
                best = points[:, np.nanargmax(values), None]
                hints = hints._replace(starts=np.concatenate([best, hints.starts], 1))
            return hints, points, values, cost
    raise ValueError(
        f"logdensity_fn must be finite somewhere, but was -inf or NaN at all {cost:,} positions "
        f"tried; it is {values[0]} at {describe(domain, points[:, 0])}. Pass a position or starts "
        "inside the support, or tighter bounds."
    )


def has_usable_gradient(problem: Problem, points: np.ndarray, values: np.ndarray) -> bool:
    """Whether most of the best points have a gradient. `climb` gives zero for one with a NaN."""
    best = np.argsort(-np.nan_to_num(values, nan=-np.inf))[: min(np.isfinite(values).sum(), 32)]
    points = points[:, np.resize(best, problem.population)]
    gradients = problem.differentiate(points, np.ones_like(points))[1]
    return bool((gradients != 0).any(0).mean() > 0.5)
