"""A fixture for modules that use PyMC."""

import jax
import pytest


@pytest.fixture(autouse=True)
def as_pytensor_needs():
    """Loading its JAX back end sets float64 for the process, and other tests must not see that."""
    pm, before = pytest.importorskip("pymc"), jax.config.jax_enable_x64
    without_c = pm.pytensorf.pytensor.config.change_flags(cxx="")  # compiling it only takes time
    with jax.numpy_rank_promotion("allow"), jax.enable_x64(True), without_c:
        yield
    jax.config.update("jax_enable_x64", before)
