"""Lengths, structures, counts and refusals of `init` and `run`."""

import collections

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from monte_carlo import assert_moments
from quick_compilation import quick_compilation  # noqa: F401

import raptor_jax as rj


def normal(x):
    return -jnp.sum(x**2) / 2


def unit_mixture(dimension, size=1):
    return rj.Mixture(
        np.ones(size), np.zeros((size, dimension)), [np.eye(dimension)] * np.ones((size, 1, 1))
    )


SAMPLER, MIXTURE, ZEROS = rj.raptor(normal), unit_mixture(2), np.zeros((3, 2))


@pytest.mark.parametrize(("thin", "adapt_every"), [(7, 16), (3, 4), (40, 16), (200, 16), (2, 500)])
def test_thinning_keeps_the_right_steps_and_drops_none(thin, adapt_every):
    state = SAMPLER.init(0, ZEROS, MIXTURE)
    end, full = rj.run(SAMPLER, state, 101, adapt_every=adapt_every)
    thinned_end, thinned = rj.run(SAMPLER, state, 101, thin=thin, adapt_every=adapt_every)
    assert thinned.position.shape == (3, 101 // thin, 2)
    expected = jax.tree.map(lambda leaf: leaf[:, thin - 1 :: thin], full)
    chex.assert_trees_all_close(thinned, expected, atol=1e-4)
    chex.assert_trees_all_close(thinned_end, end, atol=1e-4)
    assert end.adaptation.count.tolist() == [0, 303]


def test_memory_follows_the_kept_draws():
    state = SAMPLER.init(0, ZEROS, MIXTURE)

    def scratch_bytes(num_steps):
        program = jax.jit(lambda state: rj.run(SAMPLER, state, num_steps, thin=num_steps // 10))
        return program.lower(state).compile().memory_analysis().temp_size_in_bytes

    assert scratch_bytes(3_200_000) <= 1.1 * scratch_bytes(3200)


def test_a_pytree_comes_back_in_its_structure_and_the_mixture_is_in_ravel_order():
    Pair = collections.namedtuple("Pair", "left right")
    centre = {"b": Pair(jnp.arange(3.0), jnp.array(5.0)), "a": -jnp.arange(4.0).reshape(2, 2)}
    flat = ravel_pytree(centre)[0]
    sampler = rj.jumping_raptor(lambda position: normal(ravel_pytree(position)[0] - flat))
    positions = jax.tree.map(lambda leaf: jnp.stack([leaf] * 64), centre)
    state = sampler.init(0, positions, unit_mixture(8)._replace(means=flat[None] + 0.5))
    state, trace = rj.run(sampler, state, 640)
    assert jax.tree.structure(trace.position) == jax.tree.structure(centre)
    assert_moments(trace.position["a"][:, 100:], np.asarray(centre["a"]), 1)
    np.testing.assert_allclose(state.mixture.means[0], flat, atol=0.1)


def test_all_forms_of_a_key_give_the_same_draws():
    keys = [jax.random.key(5), jax.random.PRNGKey(5), 5, np.int64(5), jax.random.key(6)]
    *same, other = [SAMPLER.step(SAMPLER.init(key, ZEROS + 9, MIXTURE))[0].position for key in keys]
    chex.assert_trees_all_equal(*same)
    assert (other != same[0]).any()


def test_a_sampler_can_close_over_traced_values_inside_a_scan():
    def sweep(state, centre):
        sampler = rj.raptor(lambda x: normal(x - centre), global_weight=centre / 10)
        state, _ = sampler.step(sampler.refresh(state))
        return state, state.logdensity - jax.vmap(normal)(state.position - centre)

    with jax.check_tracer_leaks():
        _, errors = jax.lax.scan(sweep, SAMPLER.init(0, ZEROS, MIXTURE), jnp.arange(5.0))
    np.testing.assert_allclose(errors, 0, atol=1e-4)


@pytest.mark.parametrize("count", [2**24, 2**31 - 2, 2**32 - 2, 2**40])
def test_counts_neither_saturate_nor_wrap(count):
    words = jnp.array(divmod(count, 2**32), np.uint32)
    state = SAMPLER.init(0, ZEROS + 3, MIXTURE)
    state = state._replace(iteration=words, adaptation=state.adaptation._replace(count=words))
    end, trace = rj.run(SAMPLER, state, 5, adapt_every=1)
    assert end.adaptation.count.tolist() == list(divmod(count + 15, 2**32))
    assert end.iteration.tolist() == list(divmod(count + 5, 2**32))
    expected = np.asarray(trace.position, np.float64).sum((0, 1)) / count
    np.testing.assert_allclose(end.mixture.means[0], expected, rtol=1e-3)


@pytest.mark.parametrize(("dimension", "num_chains"), [(1, 1), (50, 2)])
def test_few_chains_keep_finite_factors(dimension, num_chains):
    state = SAMPLER.init(0, np.zeros((num_chains, dimension)), unit_mixture(dimension, 2))
    state, trace = rj.run(SAMPLER, state, 2048)
    chex.assert_tree_all_finite(state)
    assert trace.is_accepted.mean() > 0.1


def test_scales_of_any_size_are_learned_in_float32():
    scales = np.array([1e-6, 1, 1e6], np.float32)
    sampler = rj.raptor(lambda x: normal(x / scales))
    mixture = rj.Mixture([1.0], np.zeros((1, 3)), np.diag(9 * scales**2)[None])
    state, trace = rj.run(sampler, sampler.init(0, np.zeros((64, 3)), mixture), 2048)
    assert_moments(trace.position[:, 200:], 0, scales)
    np.testing.assert_allclose(np.diag(state.global_covariance), scales**2, rtol=0.1)


def test_mixed_rapt_favours_the_proposal_that_jumps_furthest():
    def two_widths(x):
        return jnp.logaddexp(normal((x + 50) / 0.1), normal((x - 50) / 5))

    sampler = rj.rapt(two_widths, lambda x: x[0] > 0, 0.0, mixed=True)
    mixture = rj.Mixture([0.5, 0.5], [[-50.0], [50.0]], [[[0.01]], [[25.0]]])
    state, _ = rj.run(sampler, sampler.init(0, [[-50.0], [50.0]] * 16, mixture), 2048)
    jumps = state.adaptation.tuning.means
    assert jumps[0, 0] > 3 * jumps[1, 0]
    assert jumps[1, 1] > 30 * jumps[0, 1]


def init(logdensity_fn=normal, key=0, positions=ZEROS, covariance=None, **fields):
    return rj.raptor(logdensity_fn).init(key, positions, MIXTURE._replace(**fields), covariance)


def run(*args, **kwargs):
    return rj.run(SAMPLER, init(), *args, **kwargs)


REFUSALS = [
    (lambda: init(lambda x: jnp.log(x[0]), positions=[[1, 0], [0, 0], [-1, 0]]), r"\[1, 2\]"),
    (lambda: init(lambda x: jnp.inf), "is inf"),
    (lambda: init(lambda x: x), r"scalar.*\(2,\)"),
    (lambda: init(lambda x: None), "returned None"),
    (lambda: init(lambda x: -np.asarray(x).sum()), "black_box"),
    (lambda: init(positions=1.0), "leading axis"),
    (lambda: init(positions="start"), "real numbers"),
    (lambda: init(positions=np.zeros((1, 2001))), "2,000"),
    (lambda: init(key="seed"), "key must be"),
    (lambda: init(weights=[-1.0]), "weights.*negative"),
    (lambda: init(means=np.zeros((1, 3))), "dimension 2"),
    (lambda: init(means=[[np.nan, 0]]), "means must be finite"),
    (lambda: init(covariances=[[[1, 2], [2, 1]]]), r"covariances\[0\].*eigenvalue -1"),
    (lambda: init(covariances=[[[1, 0.5], [0, 1]]]), "not symmetric"),
    (lambda: init(covariance=np.zeros((2, 2))), "global_covariance.*positive definite"),
    (lambda: SAMPLER.init(0, ZEROS, unit_mixture(2, 1025)), "1,024"),
    (lambda: rj.rapt(normal, lambda x: 3).init(0, ZEROS, MIXTURE), "region_fn.*returned 3"),
    (lambda: rj.rapt(normal, lambda x: x[0]).init(0, ZEROS, MIXTURE), "region_fn.*integer"),
    (lambda: rj.raptor(normal, 1.5), r"global_weight.*\[0, 1\].*1.5"),
    (lambda: rj.raptor(normal, pooling="all"), "pooling"),
    (lambda: rj.jumping_raptor(normal, np.nan), "global_weight"),
    (lambda: run(0), "num_steps.*got 0"),
    (lambda: run(2.5), "num_steps.*got 2.5"),
    (lambda: run(10, thin=-1), "thin.*got -1"),
    (lambda: run(10, adapt_every=0), "adapt_every"),
    (lambda: run(10**13), "GB.*thin"),
    (lambda: rj.run(SAMPLER, run(1), 1), "unpack"),
    (lambda: jax.jit(lambda n: run(n))(5), "static"),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS, ids=[row[1] for row in REFUSALS])
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
