"""Settings for the tests and the doctests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import raptor_jax as rj


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace: dict) -> None:
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, rj=rj)
