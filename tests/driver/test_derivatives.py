"""The gradient of the evidence against closed forms. `test_traced.py` has it under `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT
from quick_compilation import quick_compilation  # noqa: F401

import raptor_jax as rj

pytestmark = pytest.mark.slow

OPTIONS = {"num_draws": 100, "progress": False}
ERROR = (128 * 100 / 2) ** -0.5  # of a mean with unit deviation, if half the draws are effective


def logdensity_fn(x, tilt):
    """Z is cosh(4 tilt) exp(tilt^2 / 2), up to a constant."""
    return jnp.logaddexp(-((x - 4) ** 2) / 2, -((x + 4) ** 2) / 2) + tilt * x


@pytest.mark.parametrize("is_in_args", [True, False])
def test_the_first_two_derivatives_are_the_posterior_mean_and_variance(is_in_args):
    def log_z(tilt):
        function = logdensity_fn if is_in_args else lambda x: logdensity_fn(x, tilt)
        return (
            rj.sample(0, function, 0.0, args=(tilt,) * is_in_args, **OPTIONS).log_evidence().value
        )

    mean, variance = 4 * np.tanh(0.4) + 0.1, 16 / np.cosh(0.4) ** 2 + 1
    first, second = jax.jvp(jax.grad(log_z), (0.1,), (1.0,))
    assert abs(first - mean) < LIMIT * ERROR * variance**0.5
    assert abs(second - variance) < LIMIT * ERROR * variance
    assert jax.value_and_grad(log_z)(0.1)[0] == log_z(0.1)


def test_all_else_has_the_derivative_zero():
    def rest(tilt):
        result = rj.sample(0, logdensity_fn, tilt, args=(tilt,), **OPTIONS)
        return result.draws.sum() + result.logdensity.sum() + result.log_evidence().error

    assert jax.grad(rest)(0.1) == 0


def test_bounds_and_black_boxes_cannot_be_differentiated():
    with pytest.raises(TypeError, match="by the bounds"):
        jax.grad(lambda end: rj.sample(0, logdensity_fn, bounds=(0, end), args=(0.1,)))(1.0)
    with pytest.raises(TypeError, match="only if the density can"):
        jax.grad(lambda a: rj.sample(0, rj.black_box(np.multiply), 0.0, args=(a,)))(1.0)


def test_a_numpyro_models_evidence_has_its_gradient():
    numpyro = pytest.importorskip("numpyro")
    from raptor_jax.interop.numpyro import sample_model

    def model(centre):
        mean = numpyro.sample("mean", numpyro.distributions.Normal(centre))
        numpyro.sample("y", numpyro.distributions.Normal(mean), obs=3.0)

    gradient = jax.grad(lambda c: sample_model(0, model, c, **OPTIONS).log_evidence().value)(1.0)
    assert abs(gradient - (3 - 1) / 2) < LIMIT * ERROR


EDGES = {
    "support": lambda x, a: jnp.where(x < a, -(x**2) / 2, -jnp.inf),
    "penalty": lambda x, a: -(x**2) / 2 - 1e10 * (x > a),
    "step": lambda x, a: -(x**2) / 2 + jnp.sign(x - a) / 2,
    "uniform": lambda x, a: -(x**2) / 2 + jax.scipy.stats.uniform.logpdf(x, a - 2, 2),
}


def log_z_of(function, a, **options):
    return rj.sample(0, function, 0.0, args=(a,), **OPTIONS, **options).log_evidence().value


@pytest.mark.parametrize("name", EDGES)
def test_data_that_moves_an_edge_is_refused(name):
    with pytest.raises(TypeError, match="moves an edge"):
        jax.grad(log_z_of, 1)(EDGES[name], 0.5)


def test_a_budget_has_no_calls_to_rule_an_edge_out():
    with pytest.raises(TypeError, match="no calls can rule one out"):
        jax.grad(log_z_of, 1)(EDGES["support"], 0.5, max_evaluations=2000)


def test_pieces_that_join_and_edges_that_stay_still_have_their_gradient():
    def huber(x, a):
        gap = abs(x - a)
        return jnp.where(x > -30, -jnp.where(gap < 1, gap**2 / 2, gap - 0.5), -jnp.inf) + a

    # A shift leaves the integral alone, and the loss has a slope of at most one.
    assert abs(jax.grad(log_z_of, 1)(huber, 0.5) - 1) < LIMIT * ERROR
