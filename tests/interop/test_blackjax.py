"""`as_algorithm` under BlackJAX's own runner, and beside its kernels in a Gibbs sweep."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_mean, assert_moments
from quick_compilation import quick_compilation  # noqa: F401

import raptor_jax as rj
from raptor_jax.interop.blackjax import as_algorithm

blackjax = pytest.importorskip("blackjax")

MIXTURE = rj.Mixture(np.ones(2) / 2, np.array([[-5.0, 0], [5, 0]]), np.array([np.eye(2)] * 2))


def logdensity_fn(x):
    modes = jnp.logaddexp(np.log(0.8) - (x[0] + 5) ** 2 / 2, np.log(0.2) - (x[0] - 5) ** 2 / 2)
    return modes - x[1] ** 2 / 2


ALGORITHM = as_algorithm(rj.jumping_raptor(logdensity_fn), MIXTURE)


def test_blackjax_runs_a_batch_of_chains_to_the_right_weights():
    last, (states, infos) = blackjax.util.run_inference_algorithm(
        jax.random.key(0), ALGORITHM, 1200, initial_position=np.full((32, 2), 5.0)
    )
    draws = np.swapaxes(np.asarray(states.position), 0, 1)[:, 200:]
    assert_mean(draws[..., 0] < 0, 0.8)
    assert_moments(draws[..., 1], 0, 1)
    assert infos.is_accepted.shape == (1200, 32)
    assert last.iteration.tolist() == [0, 1200]


def test_one_position_has_no_chain_axis_and_each_step_follows_its_key():
    algorithm = as_algorithm(rj.random_walk(logdensity_fn), MIXTURE, np.eye(2) / 100)
    state, step = algorithm.init(np.array([5.0, 0])), jax.jit(algorithm.step)
    moves = [step(jax.random.PRNGKey(seed), state) for seed in (0, *range(16))]
    assert moves[0][1].is_accepted.shape == moves[0][0].logdensity.shape == ()
    positions = np.array([moved.position for moved, _ in moves])
    assert positions.shape == (17, 2)
    np.testing.assert_array_equal(positions[0], positions[1])
    assert len(np.unique(positions[:, 1])) > 4


def test_a_gibbs_sweep_with_refresh_has_the_right_joint_distribution():
    correlation, mixture = 0.8, rj.Mixture(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)))

    def conditional(other):
        return lambda own: -((own - correlation * other) ** 2) / (2 * (1 - correlation**2))

    def sweep(carry, keys):
        state, y = carry
        ours = as_algorithm(rj.raptor(conditional(y)), mixture)
        state, _ = ours.step(keys[0], ours.refresh(state))
        theirs = blackjax.mala(conditional(state.position), 0.3)
        y = theirs.step(keys[1], theirs.init(y))[0].position
        return (state, y), jnp.stack([state.position, y])

    def chain(key):
        state = as_algorithm(rj.raptor(conditional(0.0)), mixture).init(0.0)
        return jax.lax.scan(sweep, (state, jnp.zeros(())), jax.random.split(key, (3000, 2)))[1]

    draws = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 32)))[:, 500:]
    assert_moments(draws, 0, 1)
    assert_mean(draws.prod(-1), correlation)


@pytest.mark.parametrize("shape", [(3,), (4,), (1, 2), (4, 3), ()])
def test_a_position_that_could_be_misread_is_refused(shape):
    with pytest.raises(ValueError, match="one position of the mixture's dimension, 2"):
        ALGORITHM.init(np.zeros(shape))


def test_swapped_arguments_are_refused():
    with pytest.raises(TypeError, match=r"as_algorithm\(rj.raptor"):
        as_algorithm(logdensity_fn, MIXTURE)
    with pytest.raises(TypeError, match="key first"):
        ALGORITHM.step(ALGORITHM.init(np.zeros(2)), jax.random.key(0))
