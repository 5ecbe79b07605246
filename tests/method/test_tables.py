import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from raptor_jax.method.tables import KNOTS, Tables

LEVELS, ONLY = np.linspace(0.001, 0.999, 999, dtype=np.float32)[None], np.zeros(999, np.int32)


@jax.jit
def quantiles_and_densities(middle, width, logs):
    tables = jax.tree.map(lambda x: x[None], Tables.of(middle[None], width[None], logs[None])[0])
    z, slopes = jax.jvp(lambda x: tables.quantiles(ONLY, x), (LEVELS,), (np.ones_like(LEVELS),))
    return z[0], slopes[0], jnp.exp(tables.log_density(ONLY, z))


@given(st.integers(0, 99), st.floats(0, 3))
def test_any_table_draws_from_the_density_that_it_gives(seed, roughness):
    logs = np.float32(roughness * np.random.default_rng(seed).normal(size=len(KNOTS)))
    z, slopes, densities = quantiles_and_densities(np.float32(1), np.float32(0.3), logs)
    assert (np.diff(z) > 0).all()
    np.testing.assert_allclose(slopes * densities, 1, atol=0.01)


def test_heavy_tails_are_followed_beyond_the_last_knots():
    logs = np.float32(stats.cauchy.logpdf(np.sinh(KNOTS)) + np.log(np.cosh(KNOTS)))
    z = quantiles_and_densities(np.float32(0), np.float32(1), logs)[0]
    np.testing.assert_allclose(z, stats.cauchy.ppf(LEVELS[0]), 0.01, 1e-4)
