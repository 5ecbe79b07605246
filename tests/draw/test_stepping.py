"""The method's rounds from the host. Densities of one shape share their compiled pieces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, t
from monte_carlo import LIMIT, assert_mean
from quick_compilation import quick_compilation  # noqa: F401
from scipy import stats

import raptor_jax as rj
from benchmarks.stepped import stepping
from raptor_jax.draw import stepping as host
from raptor_jax.engine import staging

pytestmark = pytest.mark.slow


def sample(logdensity_fn, position=None, **options):
    with stepping():
        return rj.sample(0, logdensity_fn, position, progress=False, **{"num_draws": 128} | options)


def assert_evidence(result, exact, largest_error=0.02):
    value, error = result.log_evidence()
    assert result.warnings == [] and abs(value - exact) < LIMIT * error < LIMIT * largest_error


def test_every_well_of_65536_modes_has_its_weight():
    target = rj.targets.many_wells(32)
    result = sample(target.logdensity_fn, bounds=target.bounds)
    assert_evidence(result, target.log_evidence, 0.005)
    assert_mean(result.draws, target.mean)
    # Under the one component that holds them all.
    np.testing.assert_allclose(result.mixture.means[0, 1::2], 0, atol=0.01)


def test_modes_with_heavy_tails_along_every_axis_are_weighed():
    centres, box = np.float32([[-5], [5]]), (np.full(32, -100), np.full(32, 100))

    def logdensity_fn(x):
        return jax.nn.logsumexp(t.logpdf(x[None] - centres, 2).sum(1), b=np.float32([0.7, 0.3]))

    result = sample(logdensity_fn, bounds=box)
    assert_evidence(result, 32 * np.log(stats.t.cdf(95, 2) - stats.t.cdf(-105, 2)), 0.005)
    assert_mean(np.median(result.draws, 2) > 0, 0.3)


CENTRES = np.float32(np.random.default_rng(0).normal(np.indices((10, 10)).reshape(2, -1).T, 0.05))


def hundred_modes(x):
    return jax.nn.logsumexp(norm.logpdf(x[None], CENTRES, 0.05).sum(1))


def test_slots_are_added_until_every_mode_has_one():
    result = sample(hundred_modes, bounds=([-1, -1], [10, 10]))
    assert_evidence(result, np.log(100))
    assert len(result.modes().weights) == 100


def test_a_gradient_that_is_nan_gives_way_to_differences():
    def logdensity_fn(x):
        modes = norm.logpdf(x[None], np.float32([[0], [9]]), 0.01).sum(1)
        return jax.nn.logsumexp(modes) + jnp.sqrt(0 * x[0] ** 2)

    assert_evidence(sample(logdensity_fn, bounds=([-1, -1], [10, 10])), np.log(2))


def test_an_accelerator_gets_whole_programs_and_is_seldom_waited_for(monkeypatch):
    waits, fetch = [], host.fetch
    monkeypatch.setattr(host, "fetch", lambda tree: waits.append(1) or fetch(tree))
    for module in host, staging:
        monkeypatch.setattr(module, "is_on_cpu", lambda: False)
    result = sample(lambda x: norm.logpdf(x[0]) + norm.logpdf(x[1], x[0] ** 2), np.zeros(2))
    assert_evidence(result, 0)
    assert_mean(result.draws, [0, 1])
    assert 2 < len(waits) <= 20
