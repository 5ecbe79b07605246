"""A fixture for modules that use PyMC."""

import jax
import pytest


@pytest.fixture(autouse=True)
def as_pytensor_needs():
    pm = pytest.importorskip("pymc")
    without_c = pm.pytensorf.pytensor.config.change_flags(cxx="")  # compiling it only takes time
    with jax.numpy_rank_promotion("allow"), jax.enable_x64(True), without_c:
        yield
