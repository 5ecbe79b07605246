import jax
import jax.numpy as jnp
import numpy as np
import pytest
from densities import KEY, density_of, false_layer, funnel
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm

import raptor_jax as rj
from raptor_jax.method import hubs, laplace, tridiagonal
from raptor_jax.method.laplace import Layer


@jax.jit
def solved(diagonal, couplings, vectors, num_levels):
    factor = tridiagonal.factor(diagonal, couplings, num_levels)
    return factor.backward(factor.forward(vectors) / factor.pivots), jnp.log(factor.pivots).sum()


@given(st.lists(st.booleans(), min_size=20, max_size=20), st.integers(0, 99))
def test_cyclic_reduction_solves_any_runs_in_the_log_of_the_longest(is_coupled, seed):
    rng = np.random.default_rng(seed)
    couplings = np.append(rng.uniform(-1, 1, 20) * is_coupled, 0)
    diagonal, vector = rng.uniform(2.1, 4, 21), rng.normal(size=21)
    matrix = np.diag(diagonal) + np.diag(couplings[:-1], 1) + np.diag(couplings[:-1], -1)
    longest = max(map(len, "".join("01"[x] for x in is_coupled).split("0"))) + 1
    inputs = (np.float32(x[:, None]) for x in (diagonal, couplings, vector))
    found, log_determinant = solved(*inputs, (longest - 1).bit_length())
    np.testing.assert_allclose(found[:, 0], np.linalg.solve(matrix, vector), atol=1e-5)
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-4)


def groups(x):
    """The hubs, a mean and a log scale, come last."""
    effects, mean, scale = x[:-2], x[-2], jnp.exp(x[-1])
    return (norm.logpdf(effects, mean, scale) + norm.logpdf(effects, 1)).sum() - x[-2:] @ x[-2:]


def slopes(x):
    """Each group's two effects lie far apart, and are coupled through its data."""
    first, second = x[:-2].reshape(2, -1)
    priors = norm.logpdf(first, 0, jnp.exp(x[-2])) + norm.logpdf(second, 0, jnp.exp(x[-1]))
    return (priors + norm.logpdf(first + 2 * second, 1)).sum() - x[-2:] @ x[-2:]


def series(x):
    steps = norm.logpdf(jnp.diff(x[:-2]), 0, jnp.exp(x[-2])).sum()
    return steps + norm.logpdf(x[:-2], 1, jnp.exp(x[-1])).sum() - x[-2:] @ x[-2:]


def proposed(density):
    point = jnp.float32(np.random.default_rng(0).normal(0, 0.5, density.sizes.dimension))
    return hubs.propose(density, KEY, Layer.identity(point), point, point, 0 * point + 1)[0]


@pytest.mark.parametrize(("function", "num_colours"), [(groups, 1), (slopes, 2), (series, 3)])
def test_the_layer_that_is_found_makes_normal_leaves_standard(function, num_colours):
    density = density_of(function, 72)
    layer = jax.jit(lambda: proposed(density))()
    assert (np.flatnonzero(~layer.is_leaf).tolist(), layer.num_colours) == ([70, 71], num_colours)
    y = np.float32(np.random.default_rng(1).normal(size=(72, 6)))
    y[-2:] = [[0.5], [-2]]
    newton = laplace.newton_at(density, layer, y, laplace.blank(density, y), np.True_)
    points, found = jax.jit(lambda y: laplace.with_slopes(density, layer, y, newton))(y)
    np.testing.assert_allclose(found[:-2], -y[:-2], atol=0.01)
    assert np.isnan(found[-2:]).all()
    assert np.ptp(points.height + (y[:-2] ** 2).sum(0) / 2) < 0.05


def test_a_density_that_couples_everything_gets_no_layer():
    density = density_of(lambda x: -jnp.sum(x**2) - jnp.sum(x) ** 2, 12)
    assert jax.jit(lambda: proposed(density))().num_colours == 0


def test_nothing_has_the_square_of_the_dimension_for_its_size():
    def shapes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (getattr(x.aval, "shape", ()) for x in equation.outvars)
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from shapes(inner)

    traced = jax.make_jaxpr(lambda key: rj.sample(key, series, np.zeros(1999), num_draws=32))(KEY)
    assert {sum(1997 <= size <= 2000 for size in x) for x in shapes(traced.jaxpr)} == {0, 1}


def test_a_false_layer_is_still_a_change_of_variables():
    density, layer = density_of(funnel, 5), false_layer()
    y = np.float32(np.random.default_rng(0).normal(size=(5, 1)))
    lift = jax.jit(lambda y: laplace.evaluate(density, layer, y))
    points, steps = lift(y), np.float32(np.eye(5) / 100)
    jacobian = (lift(y + steps).x - lift(y - steps).x) * 50
    assert points.log_volume[0] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-3)
    back, _ = jax.jit(lambda x: laplace.lowered(density, layer, x))(points._replace(y=0 * y))
    np.testing.assert_allclose(back.y, y, atol=1e-4)
    np.testing.assert_allclose(back.log_volume, points.log_volume, atol=1e-5)
