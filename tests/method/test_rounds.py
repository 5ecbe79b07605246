"""Whole fits, as a state and a step."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from densities import KEY, density_of, false_layer, funnel
from monte_carlo import LIMIT, assert_mean
from quick_compilation import quick_compilation  # noqa: F401

from raptor_jax.diagnostics.evidence import log_evidence
from raptor_jax.method import laplace, rounds

pytestmark = pytest.mark.slow


def stepped(density, state, num_draws):
    """The last state, and the draws of x as (chain, draw, d) with their log ratios."""
    step, blocks = jax.jit(functools.partial(rounds.step, density)), []
    while not rounds.is_done(state, num_draws):
        before, (state, block) = state.drawing.num_drawn, step(state)
        blocks = blocks if state.drawing.num_drawn > 0 else []
        count = int(max(state.drawing.num_drawn - max(before, 0), 0))
        blocks.append((block.points.x[:count].transpose(2, 0, 1), block.log_ratios[:count].T))
    assert step._cache_size() == 1
    return state, *(np.concatenate(parts, 1) for parts in zip(*blocks, strict=True))


def test_a_false_layer_that_is_planted_and_kept_costs_only_time(monkeypatch):
    monkeypatch.setattr(rounds, "_LAYER_ROUNDS", 0)
    density, layer = density_of(funnel, 5), false_layer()
    state = jax.jit(functools.partial(rounds.init, density))(KEY)
    points = laplace.lowered(density, layer, state.chains.points)[0]
    state = state._replace(layer=layer, chains=state.chains._replace(points=points))
    state, x, ratios = stepped(density, state, 256)
    assert state.layer.widths[0] == layer.widths[0]
    z = np.concatenate([x[..., :1], x[..., 1:] * np.exp(-x[..., :1] / 2)], 2)
    assert_mean(z, 0)
    assert_mean(z**2, 1)
    value, error = log_evidence(ratios, np.ravel(state.drawing.log_ratios))
    assert abs(value) < LIMIT * error < 0.1


def test_an_accelerator_waits_for_under_a_thousand_batches_on_a_curved_mode_and_a_far_one():
    def function(x):
        bent = -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2) ** 2 / 2 - jnp.sum(x[2:] ** 2) / 2
        return jnp.logaddexp(np.log(3) + bent, -jnp.sum((x + 9) ** 2) / 2)

    density, batches = density_of(function, 4, is_wide=True), []

    def counted(function):
        def call(points):
            jax.debug.callback(lambda _: batches.append(1), points[0, 0])
            return function(points)

        return call

    density = density._replace(values=counted(density.values), gradients=counted(density.gradients))
    _, x, _ = stepped(density, jax.jit(functools.partial(rounds.init, density))(KEY), 1000)
    jax.effects_barrier()
    assert 100 < len(batches) <= 1000
    assert_mean(x[..., 2] < -4.5, 0.25)
