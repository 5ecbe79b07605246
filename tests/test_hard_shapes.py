"""`sample` on shapes that each need their own part of warm-up, against exact answers."""

import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean, assert_moments
from scipy import stats

import raptor_jax as rj
from raptor_jax.warmup.atlas import Components
from raptor_jax.warmup.improving import limit_ratios

without_warnings = pytest.mark.filterwarnings("error::raptor_jax.SamplingWarning")


@without_warnings
def test_two_shells_in_many_dimensions_are_two_modes():
    target = rj.targets.shells(dimension=30)
    result = rj.sample(0, target.logdensity_fn, bounds=target.bounds, num_draws=256, progress=False)
    assert len(result.modes().weights) == 2
    assert_moments(result.draws, target.mean, target.deviation)


@without_warnings
def test_a_crowd_of_more_modes_than_chains_is_weighed():
    side, width = 15, 0.05
    weights = np.linspace(1, 3, side) / (2 * side)

    def logdensity_fn(x):
        nearest = jnp.clip(jnp.round(x), 0, side - 1)
        heights = jnp.log(jnp.asarray(weights, x.dtype))[nearest.astype(int)]
        return jnp.sum(heights - (x - nearest) ** 2 / (2 * width**2))

    bounds = [-0.5, -0.5], [side - 0.5, side - 0.5]
    result = rj.sample(0, logdensity_fn, bounds=bounds, num_draws=256, progress=False)
    assert len(result.modes().weights) == side**2
    assert_mean(np.asarray(result.draws).round()[..., None] == np.arange(side), weights)
    value, error = result.log_evidence()
    assert abs(value - np.log(2 * np.pi * width**2)) < LIMIT * error < 0.1


@pytest.mark.filterwarnings("ignore::raptor_jax.SamplingWarning")
def test_several_curved_tails_get_more_components_and_their_share_of_the_draws():
    def logdensity_fn(x):
        return -jnp.sum((x[:3] - 1) ** 2 / 2 + 2 * (x[3:] - x[:3] ** 2) ** 2)

    result = rj.sample(0, logdensity_fn, jnp.zeros(6), progress=False)
    assert len(result.mixture.weights) > 24
    assert_mean(result.draws[..., :3] > 1 + 2.5, stats.norm.sf(2.5))


def test_a_badly_fitting_component_cannot_crowd_out_its_mode():
    mixture = rj.Mixture(np.array([0.6, 0.1, 0.2, 0.1]), None, None)
    components = Components(mixture, None, np.array([0, 0, 2, 2]), None, None, None)
    ratios, is_visited = np.array([-4.0, 10, -90, 20]), np.array([True, True, False, True])
    limited = limit_ratios(components, ratios, is_visited)
    assert limited.tolist() == [-4, -1, -90, 20]
