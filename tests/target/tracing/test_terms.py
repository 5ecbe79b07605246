import jax
import jax.numpy as jnp
import numpy as np
import pytest

from raptor_jax.target.tracing.terms import terms_of

FUNCTIONS = {
    "scaled": (lambda x: 1 - (x**2).sum() / 2 + 3 * jnp.sin(x).sum(), 9),
    "jitted": (jax.jit(lambda x: -jnp.outer(x, x).sum(0).sum()), 16),
    "guarded": (lambda x: jnp.where(x[0] > 0, x.sum(), -jnp.inf), 4),
    "opaque": (lambda x: x @ x, 1),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_terms_add_up_to_the_value(name):
    (function, count), point = FUNCTIONS[name], jnp.arange(1.0, 5.0)
    terms = terms_of(function, point)
    assert len(terms) == count
    np.testing.assert_allclose(terms.sum(), function(point), 1e-5)
