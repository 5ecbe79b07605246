"""Running a traced program a piece at a time, with its calls of the density left to the host.

On a CPU a first call is mostly compiling. In one program, the density would be compiled again at
each place that calls it, along with every branch that this density never takes. A piece is compiled
when it is first reached, and then serves every density of the same shape.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.extend.backend import register_backend_cache

from raptor_jax.base.backend import Array, Tree, flatten, full_precision
from raptor_jax.target.compiling import quick_options

Calls = Mapping[str, Callable[..., Sequence[Array]]]
_Stage = Callable[[Calls, list[Array]], Sequence[Array]]

_FEW_NUMBERS = 1024  # in a piece's largest array: with fewer, optimising it would gain nothing
_MOST_KEPT = 2048  # pieces, or those of about thirty shapes of density


def left_to_host(name: str, shapes: Tree, *inputs: Array) -> Tree:
    """Stands for `calls[name](*inputs)`, which gives the leaves of outputs with these `shapes`."""
    leaves, structure = flatten(shapes)
    return structure.unflatten(jax.ffi.ffi_call(name, leaves)(*inputs))


class InPieces:
    """`function`, for arguments shaped like these. It is called as `(calls, *arguments)`."""

    def __init__(self, function: Callable[..., Tree], *arguments: Tree) -> None:
        traced, outputs = full_precision(jax.make_jaxpr(function, return_shape=True))(*arguments)
        self._run, self._structure = _Block(traced), jax.tree.structure(outputs)

    def __call__(self, calls: Calls, *arguments: Tree) -> Tree:
        return jax.tree.unflatten(self._structure, self._run(calls, jax.tree.leaves(arguments)))


class _Block:
    """A jaxpr, cut at each equation that needs the host."""

    def __init__(self, closed: Any) -> None:
        jaxpr, needed = closed.jaxpr, _variables(closed.jaxpr.outvars)
        groups: list[list] = []
        for equation in reversed(jaxpr.eqns):
            if needed.keys() & set(equation.outvars):
                if not groups or _needs_host(equation) or _needs_host(groups[-1][0]):
                    groups.append([])
                groups[-1].insert(0, equation)
                needed |= _variables(equation.invars)

        self._stages: list[tuple[_Stage, list, list]] = []
        needed = _variables(jaxpr.outvars)
        for group in groups:
            made = _variables([x for equation in group for x in equation.outvars])
            inputs = [x for x in _variables([x for y in group for x in y.invars]) if x not in made]
            if _needs_host(first := group[0]):
                self._stages.insert(0, (_on_host(first), _keys(first.invars), first.outvars))
            else:
                outputs = [x for x in made if x in needed]
                self._stages.insert(0, (_Piece(jaxpr, group, inputs, outputs), inputs, outputs))
            needed |= _variables(inputs)
        atoms = [*jaxpr.outvars, *(x for y in groups if _needs_host(y[0]) for x in y[0].invars)]
        known = {id(x): np.asarray(x.val, x.aval.dtype) for x in atoms if _is_literal(x)}
        self._known = known | dict(
            zip(jaxpr.constvars, map(np.asarray, closed.consts), strict=True)
        )
        self._jaxpr, self._outputs = jaxpr, _keys(jaxpr.outvars)

    def __call__(self, calls: Calls, values: Sequence[Array]) -> list[Array]:
        scope = self._known.copy()
        scope.update(zip(self._jaxpr.invars, values, strict=True))
        for stage, inputs, outputs in self._stages:
            scope.update(zip(outputs, stage(calls, [scope[x] for x in inputs]), strict=True))
        return [scope[x] for x in self._outputs]


def _on_host(equation: Any) -> _Stage:
    params = equation.params
    if equation.primitive.name == "ffi_call":
        return lambda calls, values: calls[params["target_name"]](*values)
    goes_on, body = _Block(params["cond_jaxpr"]), _Block(params["body_jaxpr"])
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def loop(calls: Calls, values: list[Array]) -> list[Array]:
        carry = values[second:]
        while np.asarray(goes_on(calls, values[:first] + carry)[0]):
            carry = body(calls, values[first:second] + carry)
        return carry

    return loop


class _Piece:
    def __init__(self, whole: Any, equations: list, inputs: list, outputs: list) -> None:
        self._parts = whole, equations, inputs, outputs

    def __call__(self, _: Calls, values: list[Array]) -> Sequence[Array]:
        return self._program(*values)

    @functools.cached_property
    def _program(self) -> Callable[..., Sequence[Array]]:
        whole, equations, inputs, outputs = self._parts
        names = whole.debug_info.with_unknown_names()
        jaxpr = core.Jaxpr([], inputs, outputs, equations, debug_info=names)
        function = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))
        shapes = (jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in inputs)
        lowered = jax.jit(function).lower(*shapes)
        largest = max(math.prod(x.aval.shape) for y in equations for x in y.outvars)
        text = hashlib.sha256(lowered.as_text().encode()).digest()
        if not (slot := _slot(text, jax.default_device.value)):
            slot.append(lowered.compile(quick_options(is_brief=largest < _FEW_NUMBERS)))
        return slot[0]


@functools.lru_cache(_MOST_KEPT)
def _slot(*_: Any) -> list:
    """For the one compiled piece with some text: programs of other sizes share many."""
    return []


register_backend_cache(_slot, "raptor_jax pieces")  # so that `jax.clear_caches` empties it


def _needs_host(equation: Any) -> bool:
    if equation.primitive.name == "while":
        return any(map(_needs_host, equation.params["body_jaxpr"].jaxpr.eqns))
    return equation.primitive.name == "ffi_call"


def _is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def _variables(atoms: Sequence) -> dict:
    """In order, so that the same program is always written the same way."""
    return dict.fromkeys(x for x in atoms if not _is_literal(x))


def _keys(atoms: Sequence) -> list:
    return [id(x) if _is_literal(x) else x for x in atoms]
