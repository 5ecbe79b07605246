"""Reading jaxprs into blocks, and lifting out their constants and callbacks.

Calls are inlined, which drops the Python code of custom derivatives: the gradient is traced
separately. A primitive that is not understood keeps its parameters, and they enter the key whole.
"""

import hashlib
import itertools
import os
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from raptor_jax.base.backend import Array, is_traced
from raptor_jax.base.streams import is_typed_key
from raptor_jax.target.tracing.handles import Lookup
from raptor_jax.target.tracing.pricing import work_of
from raptor_jax.target.tracing.template import Block, Name, Step

_CALLS = {
    **dict.fromkeys(["jit", "remat2"], "jaxpr"),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
}
_CALLBACKS = "pure_callback", "io_callback", "debug_callback"
_JAX = os.path.dirname(jax.__file__) + os.sep


def digest(array: Any) -> str:
    """Of an array's dtype, shape and contents."""
    array = np.asarray(jax.random.key_data(array) if is_typed_key(array) else array)
    header = f"{array.dtype}{array.shape}".encode()
    return hashlib.sha256(header + array.tobytes()).hexdigest()


class Reader:
    """Collects the data of the jaxprs that it reads, and a key for all the rest.

    Without `is_lifting`, the data goes into the key too. `has_inner_code` says whether any part
    came from a function of the user's that JAX may have traced on an earlier occasion.
    """

    def __init__(self, is_lifting: bool = True) -> None:
        self.arrays: list[Array] = []
        self.scalars: dict[str, list[Array]] = {}
        self.fixed: dict[Name, Array] = {}
        self.callbacks: list[Callable[..., Any]] = []
        self.key: list[Hashable] = []
        self.has_inner_code = False
        self.is_reusable, self._is_lifting = True, is_lifting
        self._counter = itertools.count()
        self._seen: dict[int, Name] = {}
        self._numbers: dict[Name, Array] = {}

    def block(self, closed: Any, given: Sequence[Name] = (), is_lifting: bool = True) -> Block:
        """The jaxpr's first inputs are `given`, and the rest are the block's."""
        variables = getattr(closed, "jaxpr", closed).invars[len(given) :]
        inputs = self._fresh(len(variables))
        self.key.append((inputs, *(variable.aval for variable in variables)))
        steps: list[Step] = []
        outputs = self._inline(closed, (*given, *inputs), steps, is_lifting)
        self.key.append(outputs)
        return Block(inputs, tuple(steps), outputs)

    def array(self, value: Array, aval: Any) -> Name:
        """Lift out a constant, once however often it is met."""
        is_held = is_traced(value) or aval.dtype == jax.dtypes.canonicalize_dtype(aval.dtype, True)
        if not (self._is_lifting and is_held):
            return self._fix(value, aval.dtype)
        if id(value) not in self._seen:
            self._seen[id(value)] = "array", len(self.arrays)
            self.arrays.append(value)
            self.key.append(aval)
        return self._seen[id(value)]

    def _literal(self, literal: Any, is_lifting: bool) -> Name:
        value, dtype = literal.val, literal.aval.dtype
        if literal.aval.shape:
            return self.array(value, literal.aval)
        is_number = dtype.kind in "biufc" and dtype == jax.dtypes.canonicalize_dtype(dtype)
        if not (is_lifting and self._is_lifting and is_number):
            return self._fix(value, dtype)
        own = self.scalars.setdefault(dtype.name, [])
        own.append(np.array(value, dtype))
        name = dtype.name, len(own) - 1
        self._numbers[name] = own[-1]
        return name

    def _fix(self, value: Array, dtype: Any) -> Name:
        if is_traced(value):
            self.is_reusable = False
            return self._fresh(1)[0]
        value = value if isinstance(value, jax.Array) else np.array(value, dtype)
        name = "fixed", digest(value)
        self.fixed[name] = value
        return name

    def _fresh(self, count: int) -> tuple[Name, ...]:
        return tuple(("value", next(self._counter)) for _ in range(count))

    def _inline(
        self, closed: Any, inputs: Sequence[Name], steps: list[Step], is_lifting: bool
    ) -> tuple[Name, ...]:
        jaxpr = getattr(closed, "jaxpr", closed)
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            names[variable] = self.array(value, variable.aval)

        def name_of(atom: Any) -> Name:
            is_literal = isinstance(atom, core.Literal)
            return self._literal(atom, is_lifting) if is_literal else names[atom]

        for equation in jaxpr.eqns:
            own = tuple(map(name_of, equation.invars))
            self.has_inner_code |= _has_inner_code(equation)
            if inner := equation.params.get(_CALLS.get(equation.primitive.name)):
                outputs = self._inline(inner, own, steps, is_lifting and not _is_own(inner))
            else:
                steps.append(self._step(equation, own, is_lifting))
                outputs = steps[-1].outputs
            names.update(zip(equation.outvars, outputs, strict=True))
        return tuple(map(name_of, jaxpr.outvars))

    def _step(self, equation: Any, inputs: tuple[Name, ...], is_lifting: bool) -> Step:
        name, params = equation.primitive.name, equation.params
        outputs = self._fresh(len(equation.outvars))
        nested: list[tuple[Any, tuple[Name, ...]]] = []
        if name == "cond" and set(params) == {"branches"}:
            nested, params = [(branch, ()) for branch in params["branches"]], {}
        elif name == "while":
            cut, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            nested = [(params["cond_jaxpr"], inputs[:cut]), (params["body_jaxpr"], inputs[cut:end])]
            params, inputs = (
                {"is_batched": bool(params["cond_jaxpr"].out_avals[0].shape)},
                inputs[end:],
            )
        elif name == "scan" and (counts := _scan_counts(params, inputs)):
            nested, inputs = [(params["jaxpr"], inputs[: counts[0]])], inputs[counts[0] :]
            params = {key: params[key] for key in ("length", "reverse", "unroll")}
            params["num_carry"] = counts[1]
        elif name in _CALLBACKS and self._is_lifting:
            self.callbacks.append(params["callback"])
            params = params | {"callback": Lookup(len(self.callbacks) - 1)}
        elif name == "convert_element_type" and inputs[0] in self._numbers:
            self._numbers[outputs[0]] = self._numbers[inputs[0]].real.astype(params["new_dtype"])
        elif name == "pow" and self._numbers.get(inputs[1]) in (-1, -0.5, 0.5, 2, 3):
            # XLA does these without a logarithm, but only if it sees them.
            inputs = inputs[0], self._fix(self._numbers[inputs[1]], equation.invars[1].aval.dtype)
        self.key.append((equation.primitive, self._describe(params), inputs, outputs))
        blocks = tuple(self.block(*parts, is_lifting) for parts in nested)
        return Step(equation.primitive, params, inputs, outputs, blocks, *work_of(equation))

    def _describe(self, value: Any) -> Hashable:
        """What stands for a primitive's parameter in the key."""
        if isinstance(value, dict):
            return tuple((key, self._describe(item)) for key, item in value.items())
        if type(value).__name__ == "PRNGImpl":
            return value
        if type(value).__module__.startswith("jax.") and hasattr(value, "in_avals_flat"):
            return self._describe((type(value), value.in_avals, value.out_aval, value.params))
        if isinstance(value, tuple | list):
            return tuple(map(self._describe, value))
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            reader = Reader(is_lifting=False)
            jaxpr = getattr(value, "jaxpr", value)
            if len(jaxpr.constvars) == len(getattr(value, "consts", ())):
                reader.block(value)
                self.is_reusable &= reader.is_reusable
                self.has_inner_code |= reader.has_inner_code
                return tuple(reader.key)
        elif isinstance(value, np.ndarray | float):
            return digest(value)
        elif isinstance(value, Hashable) and not _holds_code(value):
            return value
        self.is_reusable = False
        return object()


def _has_inner_code(equation: Any) -> bool:
    """Custom derivatives are always traced anew. JAX's own solvers run a user's code in a loop."""
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        return False
    inner = core.jaxprs_in_params(equation.params)
    return equation.primitive.name == "while" or not all(map(_is_own, inner))


def _is_own(closed: Any) -> bool:
    """Whether a function is one of JAX's. Its numbers are no data, and XLA gains by seeing them."""
    return _JAX in (getattr(closed, "jaxpr", closed).debug_info.func_src_info or "")


def _holds_code(value: Any) -> bool:
    if isinstance(value, type | Lookup):
        return False
    if isinstance(value, types.FunctionType):
        return bool(value.__closure__) or not value.__code__.co_filename.startswith(_JAX)
    return callable(value) or hasattr(value, "call_wrapped")


def _scan_counts(params: dict[str, Any], inputs: tuple) -> tuple[int, int] | None:
    """Of a scan's constants and its carry, which JAX 0.10 and 0.12 record differently."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    if "ft_in" not in params:
        return None
    constants, carry, _ = params["ft_in"].update(inputs).unpack()
    return len(list(constants)), len(list(carry))
