"""`sample` inside a caller's program. That compiles slowly, so one batch serves most tests."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean
from quick_compilation import quick_compilation  # noqa: F401
from scipy import special

import raptor_jax as rj
from examples import many_data_sets
from raptor_jax.driver.traced import batched_to_suit
from raptor_jax.engine.job import Job
from raptor_jax.engine.programs import Setup
from raptor_jax.target.compiling import Program

pytestmark = pytest.mark.slow

GOOD = np.random.default_rng(0).normal(np.array([[1.5], [2.5], [4.0]]) ** 2, 1, (3, 10))
READINGS = np.concatenate([GOOD, np.full((1, 10), np.nan), np.full((1, 10), np.inf)])
KEYS = jax.random.split(jax.random.key(0), len(READINGS))


def fit(key, readings):
    result = rj.sample(
        key, many_data_sets.logdensity_fn, 0.0, args=(readings,), num_chains=32, num_draws=128
    )
    return result.log_evidence().value, result


@pytest.fixture(scope="module")
def traced():
    """With the fits side by side, as on an accelerator."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("raptor_jax.driver.traced.batched_to_suit", lambda function: function)
        return jax.jit(jax.vmap(jax.grad(fit, 1, has_aux=True))).trace(KEYS, READINGS)


def test_a_cpu_takes_a_batch_in_turn_under_any_transformations():
    def count(x, data):
        return jax.lax.while_loop(lambda n: n < x * data.sum(), lambda n: n + 1, 0.0)

    def loss(x):
        return x * batched_to_suit(count)(jax.lax.stop_gradient(x), np.ones(2))

    grid, function = np.arange(6.0).reshape(2, 3), jax.vmap(jax.vmap(jax.grad(jax.jit(loss))))
    np.testing.assert_array_equal(function(grid), 2 * grid)
    assert str(jax.make_jaxpr(function)(grid)).count("scan[") == 2


@pytest.fixture(scope="module")
def batch(traced):
    return jax.device_get(traced.lower().compile()(KEYS, READINGS))


@pytest.mark.parametrize("index", range(len(GOOD)))
def test_each_sound_fit_has_its_own_weights_evidence_and_gradient(batch, index):
    gradient, result = jax.tree.map(lambda leaf: leaf[index], batch)
    grid, step = np.linspace(-8, 8, 8001, retstep=True)
    heights = -((grid - 1) ** 2) / 8 - ((GOOD[index, :, None] - grid**2) ** 2).sum(0) / 2
    chances, modes = special.softmax(heights), result.modes()
    assert_mean(result.draws > 0, chances @ (grid > 0))
    assert (len(modes.weights), result.warnings) == (2, [])
    assert abs(modes.weights[0] - chances @ (grid > 0)) < LIMIT * modes.errors[0]
    value, error = result.log_evidence()
    assert abs(value - special.logsumexp(heights, b=step)) < LIMIT * error
    # The signal's square has the deviation 10^-0.5, and half of the draws are effective.
    exact = chances @ grid**2 - GOOD[index]
    np.testing.assert_allclose(gradient, exact, atol=LIMIT * (10 * 32 * 128 / 2) ** -0.5)


def test_bad_data_sets_warn_alone_and_stop_early(batch):
    results = batch[1]
    assert {sentence[:5] for sentence in results.warnings} == {"Fit 3", "Fit 4"}
    assert sum("mean nothing" in sentence for sentence in results.warnings) == 2
    # Up to a million points may be tried for a support, unless the density is NaN at all.
    assert results.num_evaluations[3] < results.num_evaluations[:3].max()
    assert results.num_evaluations[4] < 2**20 + results.num_evaluations[:3].max()


def test_no_callback_and_no_open_loop_runs_at_every_step(traced):
    assert "callback" not in str(traced.jaxpr)

    def count(jaxpr, is_open):
        """For each density call, whether the loop next around it has an open length."""
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if equation.params.get("name") == "scalar":
                yield is_open
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from count(inner, {"while": True, "scan": False}.get(name, is_open))

    def programs(jaxpr):
        for equation in jaxpr.eqns:
            if equation.params.get("name") in ("_advance", "_climb"):
                yield equation.params["jaxpr"]
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from programs(inner)

    found = [list(count(program, False)) for program in programs(traced.jaxpr)]
    assert len(found) >= 2 and all(found)
    assert not any(map(any, found))


def assert_portable(text):
    assert not re.search(r"custom_call @\w*(lapack|callback)", text)
    assert all(
        "HIGHEST" in line
        for line in text.splitlines()
        if "dot_general" in line and "stablehlo." in line
    )


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_traced_call_lowers_for_accelerators(traced, platform):
    assert_portable(traced.lower(lowering_platforms=(platform,)).as_text())


def test_a_plain_call_runs_as_on_an_accelerator_and_its_programs_lower_for_them(monkeypatch):
    prepare, seen = Program.prepare, {}

    def noting(self, *args):
        seen[self] = args
        return prepare(self, *args)

    monkeypatch.setattr(Program, "prepare", noting)
    monkeypatch.setattr(Job, "setup", Setup(None, is_blocked=True))
    result = rj.sample(
        0, lambda x: (-x @ x / 2, jnp.sum(x)), np.zeros(2), has_aux=True, progress=False
    )
    assert_mean(result.draws**2, 1)
    assert len(seen) == 5
    for program, args in seen.items():
        for platform in "cuda", "tpu":
            assert_portable(program.trace(*args).lower(lowering_platforms=(platform,)).as_text())
