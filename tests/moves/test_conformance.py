"""What every sampler must do."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_moments, z_scores
from quick_compilation import quick_compilation  # noqa: F401

import raptor_jax as rj
from raptor_jax.moves import gradient, jump, walk

pytestmark = pytest.mark.slow

WEIGHT, SHIFT, WIDE = 0.3, np.array([1.5, -0.5]), 2.0
MEAN = WEIGHT * SHIFT
VARIANCE = WEIGHT * (0.25 + SHIFT**2) + (1 - WEIGHT) * WIDE**2 - MEAN**2
BAD_MIXTURE = rj.Mixture(
    np.array([0.85, 0.15]),
    np.array([[-1.0, 0.5], [1.0, 0.0]]),
    np.array([[[0.4, 0.15], [0.15, 0.3]], [[5.0, -2.0], [-2.0, 3.0]]]),
)


def logdensity_fn(x):
    narrow = -2 * jnp.sum((x - SHIFT.astype(x.dtype)) ** 2) + float(np.log(WEIGHT / 0.25))
    return jnp.logaddexp(narrow, -(x @ x) / (2 * WIDE**2) + float(np.log((1 - WEIGHT) / WIDE**2)))


def exact_draws(count, dtype=np.float32):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(count, 2))
    return np.where(rng.random((count, 1)) < WEIGHT, SHIFT + noise / 2, WIDE * noise).astype(dtype)


def right_half(x):
    return x[0] > 0.5


BUILDERS = {
    "raptor": rj.raptor,
    "sequential": functools.partial(rj.raptor, pooling="sequential"),
    "rapt": functools.partial(rj.rapt, region_fn=right_half),
    "mixed_rapt": functools.partial(rj.rapt, region_fn=right_half, mixed=True),
    "adaptive_metropolis": rj.adaptive_metropolis,
    "random_walk": rj.random_walk,
    "jumping": rj.jumping_raptor,
    "mixture_move": functools.partial(rj.jumping_raptor, jump_weight=1.0, degrees_of_freedom=3.0),
    "gradient": functools.partial(rj.jumping_raptor, gradient_weight=0.7),
}


@pytest.fixture(scope="module", params=BUILDERS)
def sampler(request):
    return BUILDERS[request.param](logdensity_fn)


def frozen_errors(sampler, mixture=BAD_MIXTURE):
    """How far exact draws have drifted after 32 frozen steps, in standard errors."""
    state = sampler.init(0, exact_draws(20_000), mixture)
    if state.adaptation.tuning is not None and hasattr(state.adaptation.tuning, "tries"):
        lopsided = state.adaptation.tuning._replace(means=jnp.array([[9.0, 1.0], [1.0, 4.0]]))
        state = state._replace(adaptation=state.adaptation._replace(tuning=lopsided))
    end, trace = rj.run(sampler, state, 32, thin=8, adapt=False)
    chex.assert_trees_all_equal(end.mixture, state.mixture)
    assert (end.position != state.position).any(1).mean() > 0.9
    x = np.asarray(trace.position)
    return np.abs([z_scores(x, MEAN), z_scores((x - MEAN) ** 2, VARIANCE)]).max()


def test_exact_draws_stay_exact_under_a_bad_frozen_mixture(sampler):
    assert frozen_errors(sampler) < LIMIT


def test_exact_draws_stay_exact_with_many_components():
    rng = np.random.default_rng(1)
    covariances = rng.uniform(0.1, 3, (72, 1, 1)) * np.eye(2)
    mixture = rj.Mixture(rng.random(72), 2 * rng.normal(size=(72, 2)), covariances)
    assert frozen_errors(rj.jumping_raptor(logdensity_fn, gradient_weight=0.3), mixture) < LIMIT


@pytest.mark.parametrize(
    ("name", "move"),
    [("raptor", walk), ("mixed_rapt", walk), ("mixture_move", jump), ("gradient", gradient)],
)
def test_that_check_fails_without_the_hastings_term(name, move, monkeypatch):
    def uncorrected(*args, original=move.propose, **kwargs):
        proposal = original(*args, **kwargs)
        return proposal._replace(log_correction=jnp.zeros_like(proposal.log_correction))

    monkeypatch.setattr(move, "propose", uncorrected)
    assert frozen_errors(BUILDERS[name](logdensity_fn)) > 2 * LIMIT


def test_adapting_chains_reach_the_target(sampler):
    state = sampler.init(1, np.zeros((64, 2)), BAD_MIXTURE)
    _, trace = rj.run(sampler, state, 1024)
    assert_moments(trace.position[:, 400:], MEAN, np.sqrt(VARIANCE))


def test_run_equals_repeated_step_and_keeps_shapes_and_dtypes(sampler):
    state = start = sampler.init(jax.random.key(2), exact_draws(6), BAD_MIXTURE)
    with jax.numpy_dtype_promotion("strict"):
        end, trace = rj.run(sampler, start, 12, adapt_every=1)
    for index in range(12):
        state, info = sampler.step(state)
        np.testing.assert_allclose(state.position, trace.position[:, index], atol=1e-4)
        np.testing.assert_array_equal(info.is_accepted, trace.is_accepted[:, index])
        np.testing.assert_array_equal(info.region, trace.region[:, index])
        assert ((info.acceptance_rate >= 0) & (info.acceptance_rate <= 1)).all()
    chex.assert_trees_all_close(state, end, atol=1e-4, rtol=1e-4)
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, start)
    np.testing.assert_allclose(end.logdensity, jax.vmap(logdensity_fn)(end.position), atol=1e-5)


def test_a_vmapped_run_matches_separate_runs(sampler):
    def experiment(key, positions):
        return rj.run(sampler, sampler.init(key, positions, BAD_MIXTURE), 64)

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(3), 2)
        positions = exact_draws(8, np.float64).reshape(2, 4, 2)
        together = jax.jit(jax.vmap(experiment))(keys, positions)
        assert together[1].position.dtype == np.float64
        for index in range(2):
            chosen = jax.tree.map(lambda leaf, index=index: leaf[index], together)
            chex.assert_trees_all_close(
                chosen, experiment(keys[index], positions[index]), atol=1e-8
            )


def test_float32_positions_stay_float32_when_x64_is_on(sampler):
    with jax.enable_x64(True):
        state = sampler.init(0, exact_draws(4), BAD_MIXTURE)
        shapes = jax.eval_shape(lambda state: rj.run(sampler, state, 40), state)
    assert {leaf.dtype for leaf in jax.tree.leaves(shapes) if leaf.dtype.kind == "f"} == {
        np.dtype(np.float32)
    }


def test_the_loop_stays_on_the_device_in_full_precision(sampler):
    state = sampler.init(0, exact_draws(4), BAD_MIXTURE)
    program = jax.jit(lambda state: rj.run(sampler, state, 64)).lower(state).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert "callback" not in program
