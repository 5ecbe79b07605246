"""Step sizes, shares and strides; and the chains that are frozen with them."""

import numpy as np
import pytest
from monte_carlo import LIMIT
from problems import KEY, draws_from, fit_of, gaussians, mixture_of
from scipy import signal, stats

from raptor_jax.fit import settings, tuning
from raptor_jax.fit.mixture.freezing import freeze
from raptor_jax.fit.mixture.rounds import gather
from raptor_jax.moves.accept import GRADIENT, INDEPENDENT, NUM_MOVES, WALK

TRIES = np.full((NUM_MOVES, 1), 1e4)
MOVES = tuning.Moves(np.full(NUM_MOVES, 0.2), np.int32(4), np.int32(1))


@pytest.mark.parametrize("first", [1e-3, 50.0])
def test_a_walks_step_settles_at_the_wanted_acceptance_rate(first):
    steps = np.full((1, 3), first)
    for _ in range(30):
        rate = 2 / np.pi * np.arctan(2 / steps[0, 0])  # exact for a walk on N(0, 1)
        steps = tuning.tune_steps(steps, tuning.MoveCounts(TRIES, rate * TRIES, TRIES))
    assert rate == pytest.approx(settings.STEP_RULES[0][0], abs=0.005)


def test_work_goes_to_the_move_that_gains_most_for_each_call():
    gains = np.full((NUM_MOVES, 1), 0.05)
    gains[[INDEPENDENT, GRADIENT], 0] = 0.3, 1.0  # a trajectory costs 16 calls
    moves, _ = tuning.share_moves(MOVES, tuning.MoveCounts(TRIES, TRIES, gains * TRIES), np.ones(1))
    assert moves.shares[INDEPENDENT] > 0.7
    assert moves.shares.min() > 0
    assert moves.shares.sum() == pytest.approx(1)


def test_the_stride_adds_up_to_the_wanted_gain_within_the_budget():
    moves = MOVES._replace(shares=np.eye(NUM_MOVES)[WALK])
    strides = [tuning.with_stride(moves, np.float64(x), 2, 32).stride for x in (9, 0.25, 0)]
    assert strides == [1, 8, 32]


def test_the_measured_gain_is_that_of_an_autoregression():
    noise = np.random.default_rng(0).normal(size=(2000, 80, 2))
    points = signal.lfilter([1], [1, -0.6], noise, axis=1)[:, -16:]
    error = np.sqrt((1 - 0.6**2) / points.size) / 0.6
    assert 3 * tuning.measured_gain(points, np.int32(3)) == pytest.approx(
        -np.log(0.6), abs=LIMIT * error
    )


@pytest.mark.parametrize("num_chains", [3, 128, 1000])
def test_frozen_chains_start_at_draws_from_the_target(num_chains):
    means = [[-20, 0], [20, 0]]
    problem, even = gaussians(mixture_of([0.9, 0.1], means)), mixture_of([0.5, 0.5], means)
    fit, found = gather(problem, fit_of(problem, even, draws_from(even, 128)), KEY, False)
    sample, log_z = found.sample(problem, fit)
    _, state, _ = freeze(problem, fit._replace(log_z=log_z), sample, KEY, num_chains)
    assert state.position.shape == (num_chains, 2)
    np.testing.assert_allclose(state.logdensity, problem.values(state.position.T)[0], atol=1e-4)
    # Chains beyond the population are earlier draws, and count as no more than it.
    count = min(num_chains, 128)
    assert (
        stats.binomtest(round(count * np.mean(state.position[:, 0] > 0)), count, 0.1).pvalue > 1e-5
    )
