"""PyTensor's graphs as JAX functions: translated if they can be, and otherwise called back."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymc
import pytensor
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import graph_inputs

from raptor_jax.base.backend import Array
from raptor_jax.base.host import call_host

Function = Callable[..., list[Array]]


def shown_variables(model: Any) -> list:
    """On their own scale. If a transform changes nothing, PyMC renames the sampled variable."""
    names = {x: x.name for x in model.value_vars}
    found = [
        x.copy(x.name) if x.name != names.get(x, x.name) else x for x in model.unobserved_value_vars
    ]
    for variable, name in names.items():
        variable.name = name
    return pymc.util.get_default_varnames(found, include_transformed=False)


def widened(model: Any, outputs: list) -> list:
    """PyTensor stores 100 in eight bits, so that the density of Beta(100, 100) overflows."""
    parameters = [x for rv in model.basic_RVs for x in rv.owner.inputs]
    narrow: dict = {
        x: pytensor.tensor.constant(x.data, dtype="int64")
        for x in graph_inputs(parameters)
        if isinstance(x, pytensor.graph.Constant) and getattr(x, "dtype", "") in ("int8", "int16")
    }
    with contextlib.suppress(Exception):  # an operation that holds a graph may refuse other types
        return pytensor.clone_replace(outputs, narrow, rebuild_strict=False) if narrow else outputs
    return outputs


def translated(inputs: list, outputs: list, has_checks: bool) -> Function:
    """PyMC's own translation drops the checks on parameters, so those first become -inf."""
    from pymc.sampling.jax import get_jaxified_graph  # sets JAX's precision

    _add_special_functions()
    if has_checks:
        graph = pytensor.graph.FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
        in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
        outputs = graph.outputs
    return get_jaxified_graph(inputs=inputs, outputs=outputs)


@functools.cache
def _add_special_functions() -> None:
    """PyTensor takes these from TensorFlow Probability, and without it has no form of them."""
    from pytensor.link.jax.dispatch import jax_funcify

    special = jax.scipy.special
    own = {"Erfcx": special.erfcx, "Erfcinv": lambda x: -special.ndtri(x / 2) / 2**0.5}
    for name, function in own.items():
        kind = getattr(pytensor.scalar.math, name)
        try:
            jax_funcify(getattr(pytensor.scalar.math, name.lower()))
        except (NotImplementedError, ImportError):
            jax_funcify.register(kind, lambda op, function=function, **_: function)


def compiled(inputs: list, outputs: Any, mode: str | None = None) -> Function:
    """By PyMC itself, for one point in NumPy."""
    function = pymc.compile(inputs, outputs, mode=mode, on_unused_input="ignore")
    lock = threading.Lock()

    def call(*values: Array) -> list[Array]:
        with lock, np.errstate(all="ignore"):
            return function(*(np.array(x, y.dtype) for x, y in zip(values, inputs, strict=True)))

    return call


def called_back(inputs: list, outputs: list, example: list[Array], has_gradient: bool) -> Function:
    """With `has_gradient`, the first output has PyTensor's own, if there is one."""
    plain, slopes = _on_host(compiled(inputs, outputs), example), None
    with contextlib.suppress(Exception):  # any of the user's operations may lack a gradient
        if has_gradient:
            slopes = _on_host(compiled(inputs, pytensor.grad(outputs[0], inputs)), example)
    if slopes is None:
        return plain
    differentiable = jax.custom_jvp(lambda *values: plain(*values))

    @differentiable.defjvp
    def _(values: tuple, tangents: tuple) -> tuple:
        found = plain(*values)
        change = sum((x * y).sum() for x, y in zip(slopes(*values), tangents, strict=True))
        return found, [change, *(_no_change(x) for x in found[1:])]

    return differentiable


def _no_change(value: Array) -> Array:
    is_float = jnp.issubdtype(value.dtype, np.inexact)
    return jnp.zeros_like(value) if is_float else np.zeros(value.shape, jax.dtypes.float0)


def _on_host(function: Function, example: list[Array]) -> Function:
    kinds = map(np.asarray, function(*example))
    form = [jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype)) for x in kinds]

    def over_batch(*values: np.ndarray) -> list[np.ndarray]:
        batch = values[0].shape[: values[0].ndim - np.ndim(example[0])]
        outputs: list[Any] = [
            np.full(batch + x.shape, np.nan if x.dtype.kind == "f" else 0, x.dtype) for x in form
        ]
        for index in np.ndindex(batch):
            # Far from the mass, a solver or a decomposition may well give up.
            with contextlib.suppress(
                np.linalg.LinAlgError, ArithmeticError, ValueError, IndexError
            ):
                for whole, part in zip(outputs, function(*(x[index] for x in values)), strict=True):
                    whole[index] = part
        return outputs

    return lambda *values: call_host(over_batch, form, *values, vmap_method="broadcast_all")
