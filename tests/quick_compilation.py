"""A fixture for modules whose time goes to compiling programs that run only briefly."""

import jax
import pytest


@pytest.fixture(scope="module", autouse=True)
def quick_compilation():
    name = "jax_disable_most_optimizations"
    before = jax.config.read(name)
    jax.config.update(name, True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(name.upper(), "1")  # for notebook kernels
        yield
    jax.config.update(name, before)
