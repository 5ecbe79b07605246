"""The work between draws follows how the chains have mixed so far."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

from raptor_jax.approximation.maps import Maps
from raptor_jax.draw import pacing
from raptor_jax.draw.records import Kept
from raptor_jax.moves.accept import GRADIENT
from raptor_jax.samplers.transported import Transport
from raptor_jax.target.blocking import in_blocks

MAPS, SHARES = Maps.diagonal(np.zeros(1), np.ones(1)), np.array([0, 0.9, 0, 0, 0.1])
PACE = pacing.Pace(Transport(MAPS, SHARES, np.ones((1, 3)), np.int32(2), np.int32(0)), np.int32(2))


def chains(correlation):
    noise = np.random.default_rng(0).normal(size=(128, 1128))
    return signal.lfilter([1], [1, -correlation], noise)[:, -128:]


def reviewed(series, effort=1.0):
    kept = Kept(series[..., None], -(series**2), 0 * series, None, None, None)
    return pacing.reviewed(PACE, kept, 128, effort)


def test_chains_that_mix_keep_their_pace():
    assert reviewed(chains(0.7)) is PACE


def test_slow_chains_take_more_steps_within_the_effort():
    assert reviewed(chains(0.98)).stride >= 3 * PACE.stride
    assert reviewed(chains(0.98), 0.0125).stride == 3  # five calls, at 1.6 a step


def test_a_chain_that_is_held_brings_more_and_finer_trajectories():
    series = chains(0.0)
    series[0] = 30
    transport, stride, _ = reviewed(series)
    assert stride == PACE.stride and transport.shares[GRADIENT] > 2 * SHARES[GRADIENT]
    assert transport.steps[0, 2] < 1 and transport.num_leapfrogs == 4


@pytest.mark.parametrize("count", [5, 20, 64])
def test_blocks_change_no_value_and_no_gradient(count):
    def function(x):
        return jnp.sin(x).prod(0)

    points, weights = np.random.default_rng(0).normal(size=(3, count)), jnp.arange(count)
    blocked = in_blocks(function, 8)
    np.testing.assert_allclose(blocked(points), function(points), rtol=1e-6)
    found, exact = (jax.grad(lambda x, f=f: weights @ f(x))(points) for f in (blocked, function))
    np.testing.assert_allclose(found, exact, rtol=1e-5)
