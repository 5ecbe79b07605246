"""The moves through transport maps: each keeps exact draws exact, however poor the maps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean, z_scores
from quick_compilation import quick_compilation  # noqa: F401
from scipy import special

from raptor_jax.approximation import warps
from raptor_jax.approximation.maps import Maps, Wells
from raptor_jax.base import streams
from raptor_jax.moves import flow
from raptor_jax.moves.accept import GRADIENT, INDEPENDENT, LOCAL, NUM_MOVES, RIGID
from raptor_jax.samplers import transported

pytestmark = pytest.mark.slow

WEIGHT, SHIFT, WIDE = 0.3, np.array([1.5, -0.5, 0.0]), 2.0
MEAN = WEIGHT * SHIFT
VARIANCE = WEIGHT * (0.25 + SHIFT**2) + (1 - WEIGHT) * WIDE**2 - MEAN**2
MOVES = {
    "block": flow.BLOCK,
    "independent": INDEPENDENT,
    "local": LOCAL,
    "rigid": RIGID,
    "gradient": GRADIENT,
}


def logdensity(x):
    """It integrates to (2 pi)^1.5."""
    narrow = -2 * ((x - SHIFT[:, None].astype(x.dtype)) ** 2).sum(0) + float(np.log(WEIGHT * 8))
    return jnp.logaddexp(narrow, -(x**2).sum(0) / (2 * WIDE**2) + float(np.log(0.7 / WIDE**3)))


def bad_maps():
    """With regions that overlap, and every part that a map can have."""
    knots, frame = warps.knots(16), np.array([[1, 0, 0.3], [0, 1, 0], [0, 0, 1.0]])
    tables = np.stack([knots + bend * np.sin(knots) for bend in (0.5, -0.4, 0.2, 0, 0.6, -0.3)])
    wells = Wells(
        frame, np.linalg.inv(frame), np.array([2]), np.zeros((1, 1)), np.full((1, 2), 0.5)
    )
    return Maps(
        np.array([0.8, 0.2]),
        np.array([[-1.0, 0.5, 0.5], [1.0, 0.0, -0.5]]),
        np.array([[2.5, 1.5, 1.2], [0.8, 1.0, 2.0]]),
        np.array([[[0.6, 0.8, 0.0]], [[0.0, 1.0, 0.0]]]),
        np.array([[1.6], [0.7]]),
        tables.reshape(2, 3, -1),
        wells,
    )


def compiled():
    def advance(state):
        kernel = transported.kernel(logdensity, has_gradient=True)
        return transported.advance(kernel, state, (), jnp.int32(4), 4, False)[1]

    return jax.jit(advance)


def run(advance, move, flow_length=5, maps=bad_maps):
    rng, shares = np.random.default_rng(0), np.arange(NUM_MOVES) == move
    noise = rng.normal(size=(20_000, 3))
    draws = np.where(rng.random((len(noise), 1)) < WEIGHT, SHIFT + noise / 2, WIDE * noise)
    steps = np.array([[1.0, 0.6, 0.7], [1.0, 0.9, 0.4]])
    transport = transported.Transport(
        maps(), 1.0 * shares, steps, np.int32(3), np.int32(flow_length)
    )
    state = transport.state(streams.key_words(0), draws, np.asarray(logdensity(draws.T)))
    return jax.device_get(advance(state)).unpack()


def drift(chunk):
    """In standard errors."""
    x = chunk.position
    return np.abs([z_scores(x, MEAN), z_scores((x - MEAN) ** 2, VARIANCE)]).max()


sound = functools.cache(compiled)


@pytest.mark.parametrize("name", MOVES)
def test_exact_draws_stay_exact_under_bad_maps(name):
    chunk = run(sound(), MOVES[name])
    assert (chunk.attempts.move == MOVES[name]).all()
    assert chunk.attempts.is_accepted.mean() > 0.2
    assert drift(chunk) < LIMIT


def test_that_check_fails_for_every_move_without_the_hastings_term(monkeypatch):
    def uncorrected(*args, original=flow.propose, **kwargs):
        proposal = original(*args, **kwargs)
        return proposal._replace(log_correction=jnp.zeros_like(proposal.log_correction))

    monkeypatch.setattr(flow, "propose", uncorrected)
    broken = compiled()
    for name, move in MOVES.items():
        assert drift(run(broken, move)) > 2 * LIMIT, name


def test_that_check_fails_without_the_work_of_the_flows(monkeypatch):
    def free(*args, original=flow._flow):
        normals, work = original(*args)
        return normals, 0 * work

    monkeypatch.setattr(flow, "_flow", free)
    broken = compiled()
    for move in INDEPENDENT, RIGID, GRADIENT:
        assert drift(run(broken, move)) > 2 * LIMIT, move


@pytest.mark.parametrize("flow_length", [0, 5])
def test_the_ratios_of_independent_jumps_average_to_the_integral(flow_length):
    """Bounded functions of both kinds of ratio must balance, as bridge sampling has them."""
    chunk, log_z = run(sound(), INDEPENDENT, flow_length), 1.5 * np.log(2 * np.pi)
    starts, ends = chunk.ratios.astype(float).T - log_z
    assert_mean((special.expit(ends) - special.expit(-starts)).T, 0)


def test_longer_flows_are_accepted_more_often_and_their_gradients_are_counted():
    def lone():
        return bad_maps()._replace(weights=np.array([0.0, 1.0]))

    none, long = (run(sound(), INDEPENDENT, count, lone) for count in (0, 20))
    assert long.attempts.probability.mean() > none.attempts.probability.mean() + 0.05
    assert (none.tally.extra_calls == 0).all()
    assert (long.tally.extra_calls == 3 * 16 * 2 * 20).all()
