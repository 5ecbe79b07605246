"""A slice of the sweeps, from the libraries' own lists. `benchmarks.sweeps` runs them whole."""

import importlib

import jax
import pytest
from quick_compilation import quick_compilation  # noqa: F401

from benchmarks.sweeps import judging

pytestmark = pytest.mark.slow

SLICES = [
    *(("scipy", "as_density", 5), ("scipy", "as_prior", 20), ("bilby", "as_prior", 12)),
    *(("numpyro", "as_density", 16), ("numpyro", "as_prior", 40)),
    *(("pymc", "as_density", 16), ("pymc", "as_prior", 30)),
]


@pytest.mark.parametrize(("library", "role", "stride"), SLICES)
def test_each_distribution_is_right_or_refused_by_name(library, role, stride, request, monkeypatch):
    package = pytest.importorskip(library)
    if library == "pymc":
        request.getfixturevalue("without_c")
    if library == "bilby":
        monkeypatch.setattr(package.core.sampler, "env_package_list", lambda **_: None)  # slow
    module = importlib.import_module(f"benchmarks.sweeps.of_{library}")
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        verdicts = {
            x: judging.judged(getattr(module, role), x, "ordinary")
            for x in module.names()[1::stride]
        }
    words = [verdict.split(":")[0] for verdict in verdicts.values()]
    assert "right" in words and set(words) <= {"right", "noted", "refused", "no example"}, verdicts


@pytest.fixture
def without_c():
    with importlib.import_module("pytensor").config.change_flags(cxx=""):
        yield
