"""A capture computes what its function does now, whatever was captured before."""

import argparse
import collections
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from quick_compilation import quick_compilation  # noqa: F401

from raptor_jax.target.compiling import compiled_for
from raptor_jax.target.tracing.capturing import capture, split_args

POINT = np.array([0.5, -1.0, 2.0], np.float32)


def captured(function, *args):
    return capture(function, (POINT,), split_args(args), has_gradient=True)


def build(template):
    if template.gradient is None:
        return jax.jit(lambda *inputs: (template.scalar(*inputs), None))
    return jax.jit(jax.value_and_grad(template.scalar, 1))


def replayed(function, *args):
    """The value and gradient, by the cached program, and that program."""
    now = captured(function, *args)
    program = compiled_for(build, now)
    return program(now.operands, POINT), program


# Each layer takes a function that gives the data, and hides it further.
def in_module(get):
    outer, inner = types.ModuleType("outer"), types.ModuleType("inner")
    outer.inner, inner.get = inner, get
    return lambda: outer.inner.get()


def in_class(get):
    holder = type(
        "Holder", (), {"static": staticmethod(get), "value": property(lambda s: s.static())}
    )
    return functools.partial(getattr, holder(), "value")


def in_global(get):
    return eval("lambda: get()", {"get": get})


def in_container(wrap, key):
    return lambda get: lambda box=wrap(get): box[key]()  # noqa: B008


def in_namespace(get):
    options = argparse.Namespace(get=get)
    return lambda: options.get()


def in_custom_jvp(get):
    function = jax.custom_jvp(lambda one: one * get())
    function.defjvp(lambda primals, tangents: (function(*primals), tangents[0] * get()))
    return lambda: function(1.0)


HIDING = [
    *(in_module, in_class, in_global, in_namespace, in_custom_jvp),
    in_container(lambda get: collections.deque([get]), 0),
    in_container(lambda get: np.array([get], object), 0),
    in_container(lambda get: collections.UserDict(get=get), "get"),
    # JAX knows each of these inner functions again, and would use its old trace.
    lambda get: jax.jit(lambda: get()),
    lambda get: jax.checkpoint(lambda: get()),
    lambda get: functools.partial(lax.cond, True, lambda: get(), lambda: 0 * get()),
    lambda get: lambda body=lambda c, _: (c, get()): lax.scan(body, 0, length=2)[1][1],
    lambda get: (
        lambda body=lambda _: (False, get()): lax.while_loop(
            lambda c: c[0], body, (True, get() * 0)
        )[1]
    ),
]


def edited_array(dtype):
    data = np.zeros(3, dtype)
    return lambda: data, data.fill


def rebound(convert):
    box = {}
    return lambda: box["data"], lambda value: box.update(data=convert(value))


def masked():
    data = np.ma.array([[0.0], [1.0], [2.0], [3.0]], mask=False)

    def put(value):
        data.mask = np.arange(4)[:, None] != value

    return lambda: data.compressed(), put


STORES = [
    *(functools.partial(edited_array, dtype) for dtype in (np.float64, np.float32)),
    *(functools.partial(rebound, kind) for kind in (float, np.float64, jnp.float32)),
    functools.partial(rebound, lambda value: jnp.full(3, value, float)),
    masked,
]


@settings(max_examples=30)
@given(st.sampled_from(STORES), st.lists(st.sampled_from(HIDING), max_size=4))
def test_data_behind_any_layers_is_read_afresh_and_compiles_nothing(store, layers):
    get, put = store()
    for layer in layers:
        get = layer(get)
    programs = []
    for centre in 1, 3:
        put(centre)
        with jax.numpy_rank_promotion("allow"):
            (value, gradient), program = replayed(lambda x: -((x - get()) ** 2).sum() / 2)
        np.testing.assert_allclose(value, -((POINT - centre) ** 2).sum() / 2)
        np.testing.assert_allclose(gradient, centre - POINT)
        programs.append(program)
    assert programs[0] is programs[1]


def test_an_edit_is_seen_although_a_jitted_function_holds_the_old_copy():
    data = np.ones(3)
    holder = jax.jit(lambda x: x @ data)
    holder(POINT)
    data[:] = 2
    for function, args in ((lambda x: x @ data), ()), (jnp.dot, (data,)):
        np.testing.assert_array_equal(replayed(function, *args)[0][1], data)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_data_that_only_a_custom_derivative_reads_is_fresh(kind):
    slope = [1.0]
    if kind == "jvp":
        function = jax.custom_jvp(lambda x: x.sum())
        function.defjvp(
            lambda primals, tangents: (function(*primals), slope[0] * tangents[0].sum())
        )
    else:
        function = jax.custom_vjp(lambda x: x.sum())
        function.defvjp(lambda x: (x.sum(), None), lambda _, g: (jnp.full(3, slope[0] * g),))
    for slope[0] in 1.0, 7.0:
        np.testing.assert_array_equal(replayed(function)[0][1], slope[0])


def calling_back(function):
    return lambda x: jax.pure_callback(function, jax.ShapeDtypeStruct((), np.float32), x)


def batching(factor):
    function = jax.custom_batching.custom_vmap(lambda x: x)
    function.def_vmap(lambda _, is_batched, x: (factor * x, is_batched[0]))
    return function


def test_callbacks_are_looked_up_when_they_are_called():
    (low, _), first = replayed(calling_back(np.min))
    (high, _), second = replayed(calling_back(np.max))
    assert (low, high) == (-1, 2)
    assert first is second


def test_a_primitive_that_holds_python_code_is_never_reused():
    assert not captured(lambda x: batching(2)(x).sum()).template.is_reusable


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x @ jnp.linalg.solve(np.eye(3) + 0.5, x),
        lambda x: jnp.sort(x)[0] + x.at[np.array([0, 2])].mul(2.0, unique_indices=True).sum(),
        lambda x: jnp.interp(x, np.arange(3.0), np.arange(3.0) ** 2).sum(),
        lambda x: (
            x
            @ jax.vmap(lambda a: lax.while_loop(lambda y: y < 5, lambda y: y + 2, a))(
                lax.stop_gradient(x)
            )
        ),
        lambda x: jax.scipy.sparse.linalg.cg(lambda v: 2 * v, x)[0] @ x,
        lambda x: jax.random.normal(jax.random.key(1), (3,)) @ x,
        lambda x: jax.scipy.special.logsumexp(abs(x) ** 2.0 + abs(x) ** 1.3),
        lambda x: lax.scan(lambda c, a: (c * a + 1, c), 1.0, x, reverse=True)[1][0],
        lambda x: lax.platform_dependent(x, cpu=lambda x: 2 * x, default=lambda x: 3 * x).sum(),
        lambda x: jax.grad(lambda y: jnp.logaddexp(y, 1).sum())(x)[0] + abs(jnp.exp(1j * x).sum()),
    ],
)
def test_a_replay_matches_jax_and_is_reused(function):
    outputs, program = replayed(function)
    for found, exact in zip(outputs, jax.jit(jax.value_and_grad(function))(POINT), strict=True):
        np.testing.assert_allclose(found, exact, rtol=1e-5)
    assert replayed(function)[1] is program


def test_other_code_gets_another_program():
    functions = jnp.sum, jnp.prod, lambda x: x[0], lambda x: x[1], lambda x: x[0] ** 2
    functions += lambda x: x[0] ** 3, lambda x: x[0] ** 2.0, lambda x: x[0] ** 3.0
    assert [replayed(f)[0][0] for f in functions] == [f(POINT) for f in functions]


def test_no_data_outlives_its_capture_and_jax_clears_the_programs():
    data, sum_of = jnp.arange(3.0), np.ones(3).dot
    function = in_custom_jvp(lambda data=data: data)
    links = [weakref.ref(data), weakref.ref(function), weakref.ref(sum_of.__self__)]
    program = replayed(lambda x, f=function, g=sum_of: x @ f() + calling_back(g)(POINT))[1]
    del data, function, sum_of
    gc.collect()
    assert [link() for link in links] == [None] * 3
    link = weakref.ref(program)
    del program
    jax.clear_caches()
    gc.collect()
    assert link() is None
