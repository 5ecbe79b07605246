"""`sample` inside a caller's program. That compiles slowly, so one batch serves most tests."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from monte_carlo import LIMIT, assert_mean, assert_moments
from quick_compilation import quick_compilation  # noqa: F401
from scipy import special

import raptor_jax as rj
from benchmarks.problems import scales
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
        patch.setattr("raptor_jax.driver.traced.is_on_cpu", lambda: False)
        return jax.jit(jax.vmap(jax.grad(fit, 1, has_aux=True))).trace(KEYS, READINGS)


@pytest.mark.parametrize("is_on_cpu", [True, False])
def test_a_batch_is_taken_in_turn_or_in_pieces_under_any_transformations(is_on_cpu, monkeypatch):
    monkeypatch.setattr("raptor_jax.driver.traced.is_on_cpu", lambda: is_on_cpu)

    def count(_, x, data):
        return jax.lax.while_loop(lambda n: n < x * data.sum(), lambda n: n + 1, 0.0)

    def loss(x):
        return x * batched_to_suit(count, 2**27)(jax.lax.stop_gradient(x), np.ones(2))

    grid, function = np.arange(10.0).reshape(2, 5), jax.vmap(jax.vmap(jax.grad(jax.jit(loss))))
    np.testing.assert_array_equal(function(grid), 2 * grid)
    lengths = re.findall(r"length=(\d+)", str(jax.make_jaxpr(function)(grid)))
    assert sorted(lengths) == (["2", "5"] if is_on_cpu else ["3"])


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


def test_nothing_calls_back_to_the_host(traced):
    assert "callback" not in str(traced.jaxpr)


def test_a_series_with_two_unknown_scales_matches_quadrature():
    case = scales.local_level(50)
    result = jax.jit(lambda key: case.sample(key, num_draws=128))(jax.random.key(0))
    answers, (value, error) = case.answers(), result.log_evidence()
    assert (len(result.modes().weights), result.warnings) == (1, [])
    assert_moments(case.quantities(result.draws), answers.mean, answers.deviation)
    assert abs(value - answers.log_evidence) < LIMIT * error < 0.05


def test_a_narrow_mode_beside_a_wide_one_is_found_and_weighed():
    def logdensity_fn(x):
        wide, narrow = norm.logpdf(x), norm.logpdf(x, np.array([-2, 2, -2], np.float32), 0.03)
        return jnp.logaddexp(wide.sum(), narrow.sum())

    box = np.full(3, -10), np.full(3, 10)
    batch = jax.vmap(lambda key: rj.sample(key, logdensity_fn, bounds=box))(KEYS)
    (value, error), modes = batch.log_evidence(), batch.modes()
    assert batch.warnings == []
    assert np.all(abs(modes.weights[:, :2] - 0.5) < LIMIT * modes.errors[:, :2])
    assert np.all(abs(value - np.log(2)) < LIMIT * error)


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
