"""A scalar function as the terms that it adds up, read backwards from its last operations."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Float

from raptor_jax.base.backend import Array

_PASSING = "add", "add_any", "reduce_sum", "convert_element_type"


def terms_of(function: Callable[[Array], Array], point: Array) -> Float[Array, " term"]:
    """They add up to its value."""
    closed = jax.make_jaxpr(function)(point)
    return _within(closed, 0, [point], lambda _: point).astype(point.dtype)


def _within(
    closed: Any, output: int, inputs: Sequence[Array], outer: Callable[[int], Array]
) -> Array:
    """`outer` gives the terms of an input."""
    jaxpr = closed.jaxpr
    makers = {variable: step for step in jaxpr.eqns for variable in step.outvars}
    atoms = [*(atom for step in jaxpr.eqns for atom in step.invars), *jaxpr.outvars]
    used = list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal)))
    found = jax.core.eval_jaxpr(jaxpr.replace(outvars=used), closed.consts, *inputs)
    values = dict(zip(used, found, strict=True))

    def value(atom: Any) -> Array:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    def terms(atom: Any) -> Array:
        step = None if isinstance(atom, core.Literal) else makers.get(atom)
        if step is None:
            places = [index for index, own in enumerate(jaxpr.invars) if own is atom]
            return outer(places[0]) if places else jnp.ravel(value(atom))
        name, own = step.primitive.name, step.invars
        if name == "jit":
            place, given = step.outvars.index(atom), list(map(value, own))
            return _within(step.params["jaxpr"], place, given, lambda index: terms(own[index]))
        if name == "reduce_sum" or (name in _PASSING and not atom.aval.shape):
            return jnp.concatenate(list(map(terms, own)))
        if atom.aval.shape:
            return jnp.ravel(value(atom))
        if name in ("sub", "neg"):
            return jnp.concatenate([*map(terms, own[:-1]), -terms(own[-1])])
        if name == "mul":
            return max(terms(own[0]) * value(own[1]), terms(own[1]) * value(own[0]), key=len)
        if name == "div":
            return terms(own[0]) / value(own[1])
        if name == "select_n":
            cases = [terms(case).astype(atom.aval.dtype) for case in own[1:]]
            size = max(map(len, cases))
            padded = (jnp.pad(case, (0, size - len(case))) for case in cases)
            return jax.lax.select_n(value(own[0]), *padded)
        return jnp.ravel(value(atom))

    return terms(jaxpr.outvars[output])
