import os

import hypothesis
import jax
import jaxlib
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
if jaxlib.__version__.startswith("0.10."):
    # The tests' time goes to compiling, and the older emitters take under half as long. Later
    # versions have only the new ones, so the run under the newest Python tests those.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _processes_share_compiled_programs(tmp_path_factory):
    """Only those that tests start: JAX has already read its settings in this one."""
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path_factory.mktemp("compiled"))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


@pytest.fixture(autouse=True)
def _settings_stay(monkeypatch):
    """Loading PyMC's JAX back end sets float64, and asks for 100 devices in later processes."""
    before = jax.config.jax_enable_x64
    monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", ""))
    yield
    jax.config.update("jax_enable_x64", before)
