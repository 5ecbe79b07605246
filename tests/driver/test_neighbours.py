"""`sample` beside other libraries, threads and small devices."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_moments
from quick_compilation import quick_compilation  # noqa: F401

import raptor_jax as rj
from raptor_jax.base import checks
from raptor_jax.target.inputs import read_domain

pytestmark = pytest.mark.slow

OPTIONS = {"num_chains": 32, "num_draws": 100, "effort": 0.1, "progress": False}
CENTRES = np.arange(6.0)


def spread(leaves):
    return -jnp.sum((jnp.concatenate([jnp.ravel(leaf) for leaf in leaves]) - CENTRES) ** 2) / 2


def test_of_an_equinox_module_only_the_float_arrays_are_sampled(tmp_path):
    equinox = pytest.importorskip("equinox")

    class Layer(equinox.Module):
        weights: jax.Array
        activation: object
        order: jax.Array
        rate: float
        count: int

    def logdensity_fn(position):
        layer = position["layer"]
        assert (layer.activation, layer.rate, layer.count) == (jnp.tanh, 0.5, 3)
        return spread([layer.weights[layer.order], position["shift"]])

    layer = Layer(jnp.zeros(5), jnp.tanh, jnp.arange(5)[::-1], 0.5, 3)
    position = {"layer": layer, "shift": 0}
    bounds = tuple(jax.tree.map(lambda _, end=end: end, position) for end in (-20.0, 20.0))
    options = {"starts": [position], "bounds": bounds, "checkpoint": tmp_path, **OPTIONS}
    result = rj.sample(0, logdensity_fn, position, **options)
    assert_moments(result.draws["layer"].weights, CENTRES[4::-1], 1)
    assert_moments(result.draws["shift"], 5, 1)
    for kept in result.draws, result.modes().means, jax.jit(lambda x: x)(result).draws:
        assert (kept["layer"].activation, kept["layer"].count) == (jnp.tanh, 3)
        np.testing.assert_array_equal(kept["layer"].order, layer.order)
    assert result.summary()["name"] == [*(f"layer.weights[{i}]" for i in range(5)), "shift"]
    assert "layer.weights[4]" in repr(result)
    np.testing.assert_array_equal(rj.load(tmp_path).draws["shift"], result.draws["shift"])
    assert rj.black_box(lambda x: x["layer"].count + x["layer"].weights.sum())(position) == 3


def test_a_modules_settings_are_not_parameters():
    nn = pytest.importorskip("equinox").nn
    layers = nn.Sequential([nn.Linear(1, 1, key=jax.random.key(0)), nn.Dropout(0.5)])
    assert read_domain(layers, None, None, None).layout.leaf_names == [
        "layers.0.weight",
        "layers.0.bias",
    ]


def test_every_variable_reaches_arviz_whatever_its_name():
    arviz = pytest.importorskip("arviz")
    names = "a.x", "a/x", "a/x_dim_0", "chain", "chain_", "draw"
    position = {name: np.zeros(1) for name in names}
    result = rj.sample(
        0, lambda x: (spread(x.values()), {"draw": 7.0}), position, has_aux=True, **OPTIONS
    )
    run = result.to_arviz()
    means = sorted(round(float(variable.mean())) for variable in run.posterior.data_vars.values())
    assert means == [0, 1, 2, 3, 4, 5, 7]
    assert (round(float(run.posterior["chain_"].mean())), run.posterior.sizes["chain"]) == (4, 32)
    assert len(arviz.ess(run).data_vars) == 7


def test_a_thread_may_outlive_the_main_one():
    program = """
import threading
import raptor_jax as rj

def work():
    threading.main_thread().join()
    options = {"num_chains": 32, "num_draws": 100, "effort": 0.1}
    print(round(float(rj.sample(0, lambda x: -((x - 7) ** 2) / 2, 0.0, **options).draws.mean())))

threading.Thread(target=work).start()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "7", done.stderr


def test_draws_too_large_for_the_device_stay_on_the_host_or_are_refused(monkeypatch):
    def sample(key):
        return rj.sample(key, lambda x: spread([x]), np.zeros(6), num_components=2, **OPTIONS)

    stats = {"bytes_limit": 1_100_000, "bytes_in_use": 1_000_000}
    device = type("Device", (), {"memory_stats": lambda _: stats})()
    monkeypatch.setattr(checks, "default_device", lambda: device)
    result = sample(0)
    assert isinstance(result.draws, np.ndarray)
    assert_moments(result.draws, CENTRES, 1)
    with pytest.raises(ValueError, match="free on the device"):
        jax.jit(sample)(0)
    sampler = rj.raptor(lambda x: spread([x]))
    state = sampler.init(0, np.zeros((32, 6)), result.mixture)
    with pytest.raises(ValueError, match="free on the device"):
        rj.run(sampler, state, 100)
