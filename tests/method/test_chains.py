"""Exact draws must stay exact under a poor q and a false layer, and not under a false ratio."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from densities import (
    KEY,
    density_of,
    false_layer,
    funnel,
    funnel_draws,
    no_calls,
    random_components,
)
from monte_carlo import LIMIT
from quick_compilation import quick_compilation  # noqa: F401

from raptor_jax.method import chains, laplace
from raptor_jax.method.density import Points
from raptor_jax.method.laplace import Layer

COUNT = 8192


def scores_after_moves(has_layer, has_gradient):
    rng = np.random.default_rng(0)
    density = density_of(funnel, 5, has_gradient, num_chains=COUNT, num_components=4)
    q, x = random_components(rng, [0.6, 0.3, 0.1, 0], 5, 5), jnp.array(funnel_draws(rng, 5, COUNT))
    layer = false_layer() if has_layer else Layer.identity(x[:, 0])

    @jax.jit
    def run(x):
        points = Points(x, x, density.values(x)[0], 0 * x[0])
        points = laplace.lowered(density, layer, points)[0] if has_layer else points
        start = chains.Chains(points, jnp.zeros(COUNT, np.int32), jnp.full((4, 2), 0.5))
        rest = no_calls(5), chains.Pace(4, jnp.int32(6), 16, jnp.array(True))
        return chains.advance(density, layer, q, 0 * q.weights, KEY, start, *rest)[0].points.x

    end = np.float64(run(x))
    assert (end != x).any(0).mean() > 0.95
    z = np.vstack([end[:1], end[1:] * np.exp(-end[:1] / 2)])
    return abs(np.append(z.mean(1), (z**2 - 1).mean(1) / 2**0.5)) * COUNT**0.5


@pytest.mark.parametrize(
    ("has_layer", "has_gradient"), [(False, True), (True, True), (False, False)]
)
def test_exact_draws_stay_exact(has_layer, has_gradient):
    assert scores_after_moves(has_layer, has_gradient).max() < LIMIT


def test_they_do_not_if_the_jumps_come_from_another_law_than_q(monkeypatch):
    monkeypatch.setattr(chains, "radii", lambda normals, _: 0 * normals + 0.8)
    assert scores_after_moves(False, False).max() > LIMIT
