"""Change what the density reads, and call again: the posterior is the new one."""

import argparse
import collections
import contextlib
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_moments
from quick_compilation import quick_compilation  # noqa: F401

import raptor_jax as rj

OPTIONS = {"num_chains": 32, "num_draws": 100, "effort": 0.1, "progress": False}
CENTRE, ARRAY = 0.0, np.zeros(1)


def set_global(value):
    globals()["CENTRE"] = float(value)


class Holder:
    by_property = property(lambda _: CENTRE)
    by_static_method = staticmethod(lambda: CENTRE)


@jax.custom_jvp
def shifted(x):
    return x - CENTRE


shifted.defjvp(lambda primals, tangents: (shifted(*primals), tangents[0]))


def routes():
    """For each, the offset of x from the centre, how to move the centre, and `args`."""
    masked = np.ma.array([0.0, 5.0], mask=False)
    queue, options = collections.deque([0.0], 1), argparse.Namespace(centre=0.0)
    module = types.ModuleType("outer")
    module.inner = types.ModuleType("inner")

    def mask(value):
        masked.mask = masked.data != value

    return {
        "array": (lambda x: (x - ARRAY)[0], ARRAY.fill, ()),
        "array in args": (lambda x, data: x - data[0], ARRAY.fill, (ARRAY,)),
        "mask": (lambda x: x - masked.mean(), mask, ()),
        "mask in args": (lambda x, data: x - data.mean(), mask, (masked,)),
        "deque": (lambda x: x - queue[0], queue.append, ()),
        "namespace": (lambda x: x - options.centre, lambda v: setattr(options, "centre", v), ()),
        "module": (lambda x: x - module.inner.c, lambda v: setattr(module.inner, "c", v), ()),
        "property": (lambda x: x - Holder().by_property, set_global, ()),
        "static method": (lambda x: x - Holder.by_static_method(), set_global, ()),
        "custom_jvp": (shifted, set_global, ()),
    }


@contextlib.contextmanager
def no_compilation():
    events = []

    def note(name, _, **__):
        events.append(name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert any("trace" in name for name in events)
    assert not [name for name in events if "backend_compile" in name]


def assert_follows(logdensity_fn, move, args, folder):
    move(0.0)
    first = rj.sample(0, logdensity_fn, 1.0, args=args, checkpoint=folder, **OPTIONS)
    assert_moments(first.draws, 0, 1)
    move(5.0)
    with no_compilation():
        second = rj.sample(1, logdensity_fn, 1.0, args=args, **OPTIONS)
    assert_moments(second.draws, 5, 1)
    with pytest.raises(ValueError, match=r"other data|different data"):
        rj.sample(0, logdensity_fn, 1.0, args=args, checkpoint=folder, **OPTIONS)


@pytest.mark.parametrize("route", routes())
def test_each_route_gives_the_new_posterior_with_no_compilation(route, tmp_path):
    offset, move, args = routes()[route]
    assert_follows(lambda *inputs: -(offset(*inputs) ** 2) / 2, move, args, tmp_path)


def test_a_table_in_args_is_read_afresh(tmp_path):
    table = pytest.importorskip("xarray").Dataset({"y": ("row", np.zeros(1))})

    def logdensity_fn(x, table):
        return -((x - table["y"].values)[0] ** 2) / 2

    assert_follows(logdensity_fn, table["y"].values.fill, (table,), tmp_path)


def test_a_black_box_gets_the_array_of_its_own_call(tmp_path):
    logdensity_fn = rj.black_box(lambda x, data: -((x - data[0]) ** 2) / 2, vectorized=True)
    first = np.zeros(1)
    assert_follows(logdensity_fn, first.fill, (first,), tmp_path)
    with no_compilation():
        result = rj.sample(0, logdensity_fn, 1.0, args=(np.zeros(1),), **OPTIONS)
    assert_moments(result.draws, 0, 1)


def test_a_cell_run_again_compiles_nothing_and_frees_its_data():
    def run_cell(centre):
        scope = {"jnp": jnp, "data": np.full(1000, centre)}
        exec("def density(x): return -jnp.mean((x - data) ** 2) / 2", scope)
        return rj.sample(0, scope["density"], 1.0, **OPTIONS), weakref.ref(scope["data"])

    _, link = run_cell(0.0)
    with no_compilation():
        result, other = run_cell(5.0)
    assert_moments(result.draws, 5, 1)
    gc.collect()
    assert link() is other() is None
    assert not [array for array in jax.live_arrays() if array.shape == (1000,)]


def test_one_density_serves_in_both_precisions():
    data = np.full(1, 3.0)

    def logdensity_fn(x):
        return -((x - data)[0] ** 2) / 2

    for is_wide in False, True:
        with jax.enable_x64(is_wide):
            draws = rj.sample(0, logdensity_fn, 1.0, **OPTIONS).draws
            assert draws.dtype.itemsize == 4 + 4 * is_wide
            assert_moments(draws, 3, 1)
