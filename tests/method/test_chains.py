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
    random_components,
    with_random_tables,
)
from monte_carlo import LIMIT
from quick_compilation import quick_compilation  # noqa: F401

from raptor_jax.diagnostics.evidence import log_evidence
from raptor_jax.method import chains, components, fading, laplace
from raptor_jax.method.density import Points, Tally
from raptor_jax.method.laplace import Layer

COUNT = 8192


def moved(has_layer=False, has_gradient=True, has_tables=False, fade=0):
    rng = np.random.default_rng(0)
    density = density_of(funnel, 5, has_gradient, num_chains=COUNT, num_components=4)
    q, x = random_components(rng, [0.6, 0.3, 0.1, 0], 5, 5), jnp.array(funnel_draws(rng, 5, COUNT))
    q = with_random_tables(rng, q) if has_tables else q
    layer = false_layer() if has_layer else Layer.identity(x[:, 0])

    @jax.jit
    def run(x):
        points = Points(x, x, density.values(x)[0], 0 * x[0])
        points = laplace.lowered(density, layer, points)[0] if has_layer else points
        start = chains.Chains(points, jnp.zeros(COUNT, np.int32), jnp.full((4, 2), 0.5))
        pace = chains.Pace(4, jnp.int32(6), 16, jnp.array(True), jnp.array(fade > 0))
        rest = chains.Fades.of(density, fade), Tally.of(x[:, 0]), pace
        return chains.advance(density, layer, q, 0 * q.weights, KEY, start, *rest)

    found = jax.device_get(run(x))
    assert (found.chains.points.x != x).any(0).mean() > 0.95
    return found


def scores_of(found):
    end = np.float64(found.chains.points.x)
    z = np.vstack([end[:1], end[1:] * np.exp(-end[:1] / 2)])
    return abs(np.append(z.mean(1), (z**2 - 1).mean(1) / 2**0.5)) * COUNT**0.5


@pytest.mark.parametrize(
    "kind", [{"has_tables": True}, {"has_layer": True}, {"has_gradient": False}], ids=str
)
def test_exact_draws_stay_exact(kind):
    assert scores_of(moved(**kind)).max() < LIMIT


def test_faded_jumps_keep_them_exact_and_give_the_evidence():
    found = moved(fade=6)
    assert scores_of(found).max() < LIMIT and found.fades.count == 6
    unused = np.zeros((COUNT, 6), np.float32), np.zeros(1, np.float32)
    value, error = log_evidence(*fading.evidence_ratios(found.fades, *unused), is_paired=True)
    assert abs(value) < LIMIT * error < 0.05


def test_they_do_not_if_the_jumps_come_from_another_law_than_q(monkeypatch):
    monkeypatch.setattr(components, "radii", lambda normals, _: 0 * normals + 0.8)
    assert scores_of(moved(has_gradient=False)).max() > LIMIT
