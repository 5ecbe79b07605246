"""Telling whether data moves an edge of the support, or any other step in the density.

The mass that such an edge sweeps over is part of the evidence's gradient, and no draw shows it.
A step needs a comparison of the position with the data, which the jaxpr shows. But many such
comparisons join two pieces without a step, as Huber's loss does, so the draws have the last word.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Bool, Float

from raptor_jax.base.backend import Array
from raptor_jax.target.tracing.capturing import Original

_POSITION, _DATA = 1, 2
_STEPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_DRAWS, _BENT = 1024, 32  # the data is moved until the density is far from linear at so many
_BEND = 0.05  # in log density: a smaller step changes no gradient by much
_SIZES = 1e-6, 1e2  # of that move, as a share of the data
_GRID, _LEAST_STEPS = 32, 3  # over so many intervals a kink looks smooth; fewer steps may be chance


def may_move_edge(original: Original, is_moved: list[bool]) -> bool:
    """Whether the function compares anything of the position with anything of the moved data."""
    return _follow(original.jaxpr, [*(_DATA * flag for flag in is_moved), _POSITION])[1]


def _follow(jaxpr: Any, sources: list[int]) -> tuple[list[int], bool]:
    """What each output depends on, and whether any step depends on both."""
    jaxpr, has_step = getattr(jaxpr, "jaxpr", jaxpr), False
    known = dict(zip(jaxpr.invars, sources, strict=True))

    def read(atoms: list) -> list[int]:
        return [0 if isinstance(atom, core.Literal) else known.get(atom, 0) for atom in atoms]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, read(equation.invars)
        both = int(np.bitwise_or.reduce([0, *inputs]))
        outputs = [both] * len(equation.outvars)
        is_rounded = name == "convert_element_type" and [
            jnp.issubdtype(atom.aval.dtype, np.inexact)
            for atom in (*equation.invars, *equation.outvars)
        ] == [True, False]
        has_step |= both == _POSITION | _DATA and (name in _STEPS or is_rounded)
        # A function with a rule of its own for the derivative answers for its own edges.
        for inner in () if name.startswith("custom_") else core.jaxprs_in_params(equation.params):
            is_call = name not in ("scan", "while", "cond") and len(inner.invars) == len(inputs)
            found, is_stepped = _follow(inner, inputs if is_call else [both] * len(inner.invars))
            outputs = found if is_call and len(found) == len(outputs) else outputs
            has_step |= is_stepped
        known |= zip(equation.outvars, outputs, strict=True)
    return read(jaxpr.outvars), has_step


def moves_edge(original: Original, is_moved: list[bool], draws: Float[Array, "n d"]) -> Array:
    """Whether the density jumps at some draws as any one array of the data is moved."""
    draws, rng = draws[:: max(len(draws) // _DRAWS, 1)], np.random.default_rng(0)
    places = np.flatnonzero(is_moved)
    directions = {i: rng.uniform(0.5, 1, np.shape(original.data[i])) for i in places}

    def has_steps(place: Array) -> Array:
        def values(size: Array) -> Float[Array, " n"]:
            data = list(original.data)
            for i, direction in directions.items():
                scale = abs(data[i]) + jnp.all(data[i] == 0).astype(size.dtype)
                move = jnp.where(place == i, size, 0) * scale * direction.astype(size.dtype)
                data[i] = (data[i] + move).astype(jnp.result_type(data[i]))
            return original.first(data, draws)

        def halve(_: Array, ends: Array) -> Array:
            size = jnp.exp(ends.mean())
            low, middle, high = lax.map(values, size * jnp.arange(-1, 2, dtype=size.dtype))
            is_bent = ~(abs(low + high - 2 * middle) < _BEND + _rounding(middle))
            return ends.at[(is_bent.sum() >= _BENT).astype(np.int32)].set(ends.mean())

        size = jnp.exp(lax.fori_loop(0, 10, halve, jnp.log(jnp.asarray(_SIZES, draws.dtype)))[1])
        steps = _steps(lax.map(values, size * jnp.linspace(-2, 2, _GRID + 1, dtype=size.dtype)))
        # A step at most draws at once is the end of the data's own range.
        counts = steps.sum(1)
        return jnp.where(counts < len(draws) / 2, counts, 0).sum() >= _LEAST_STEPS

    return lax.map(has_steps, places).any()


def _rounding(values: Array) -> Array:
    return 16 * jnp.finfo(values.dtype).eps * abs(jnp.nan_to_num(values, posinf=0, neginf=0))


def _steps(values: Float[Array, "grid n"]) -> Bool[Array, "interval n"]:
    """In the inner half of the grid: the changes that stand out from those on both sides."""
    changes, is_finite = jnp.diff(values, axis=0), jnp.isfinite(values)
    before, own, after = changes[:-2], changes[1:-1], changes[2:]
    excess = jnp.maximum(own - jnp.maximum(before, after), jnp.minimum(before, after) - own)
    is_step = (excess > _BEND / 2 + _rounding(values[1:-2])) | (is_finite[1:-2] != is_finite[2:-1])
    return is_step[_GRID // 4 - 1 : 1 - _GRID // 4]
