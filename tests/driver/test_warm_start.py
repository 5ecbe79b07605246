"""Refitting after new data, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_moments
from quick_compilation import quick_compilation  # noqa: F401
from scipy import special

import raptor_jax as rj

pytestmark = pytest.mark.slow

OPTIONS = {"num_draws": 64, "progress": False}
CARRIED, REFITTED = "was carried over", "a full one began"


def mixture(x, log_weights, means, scales):
    terms = jax.scipy.stats.norm.logpdf(x[None], means, scales[:, None]).sum(1)
    return jax.nn.logsumexp(log_weights + terms)


def fit(weights, means, scales=(1, 1, 1), key=1, **options):
    means = np.outer(means, np.ones(2))
    args = jnp.log(jnp.asarray(weights) + 1e-30), means, np.array(scales, float)
    return rj.sample(key, mixture, np.zeros(2), args=args, **OPTIONS, **options)


@functools.cache
def earlier():
    return fit([0.7, 0.3, 0], [-6, 6, 0], key=0)


def warm_up_calls(result):
    return result._fit.earlier.frozen.cost


def assert_right(result, weights):
    (value, error), modes = result.log_evidence(), result.modes()
    assert result.warnings == [] and abs(value) < LIMIT * error
    assert len(modes.weights) == len(weights)
    assert np.all(abs(modes.weights - weights) <= LIMIT * modes.errors + 1e-6)


@pytest.mark.parametrize(
    ("means", "scales"), [([-6.5, 6.2, 0], [1, 1, 1]), ([-7, 4, 0], [0.4, 0.3, 1])]
)
def test_modes_that_move_narrow_and_change_weight_take_a_fifth_of_the_calls(means, scales):
    result = fit([0.2, 0.8, 0], means, scales, warm_start=earlier())
    assert CARRIED in repr(result) and warm_up_calls(result) < warm_up_calls(earlier()) / 5
    assert_right(result, [0.8, 0.2])
    assert_moments(result.mode_draws(1)[:1600].reshape(32, -1, 2), means[0], scales[0])


@pytest.mark.parametrize(
    ("weights", "means", "expected"),
    [
        pytest.param([0.5, 0.3, 0.2], [-6, 6, 15], [0.5, 0.3, 0.2], id="a new mode"),
        pytest.param([0.7, 0.3, 0], [0, 0.2, 0], [1], id="two become one"),
        pytest.param([0.45, 0.3, 0.25], [-7.8, 6, -4.2], [0.45, 0.3, 0.25], id="one becomes two"),
    ],
)
def test_a_fit_that_no_longer_serves_gives_way_to_a_full_one(weights, means, expected):
    result = fit(weights, means, warm_start=earlier())
    assert REFITTED in repr(result)
    assert_right(result, expected)


def test_a_mode_that_is_followed_into_the_wrong_basin_is_not_lost():
    assert_right(fit([0.2, 0.8, 0], [-9, 4, 0], [0.1, 0.3, 1], warm_start=earlier()), [0.8, 0.2])


def test_in_a_batch_a_new_mode_is_found_and_a_fit_can_start_another():
    weights = np.array([[0.4, 0.6, 0], [0.5, 0.3, 0.2]])
    batch = jax.vmap(lambda x: fit(x, [-5, 6, 15], warm_start=earlier()))(weights)
    first, second = (jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(2))
    assert_right(first, [0.6, 0.4])
    assert_right(second, [0.5, 0.3, 0.2])
    assert_right(fit([0.7, 0.3, 0], [-5, 7, 0], warm_start=first), [0.7, 0.3])


def test_a_hierarchy_is_carried_over_when_rows_are_added():
    def logdensity_fn(position, y):
        tau, effects = position["tau"], position["effects"]
        prior = jax.scipy.stats.norm.logpdf(effects, 0, tau).sum() - tau
        return prior - ((y - effects[None]) ** 2).sum() / 2

    rng = np.random.default_rng(0)
    y = rng.normal(size=(1, 30)) * 0.5 + rng.normal(size=(12, 30))
    position = {"tau": 1.0, "effects": np.zeros(30)}
    call = functools.partial(
        rj.sample, 0, logdensity_fn, position, bounds=({"tau": 0}, None), **OPTIONS
    )
    old = call(args=(y[:10],))
    result = call(args=(y,), warm_start=old)
    assert CARRIED in repr(result) and warm_up_calls(result) < warm_up_calls(old) / 5

    taus, step = np.linspace(1e-3, 3, 3000, retstep=True)
    spreads = 1 + 12 * taus[:, None] ** 2
    terms = (y.sum(0) ** 2 * taus[:, None] ** 2 / spreads - np.log(spreads)).sum(1) / 2 - taus
    for own in result, jax.jit(lambda y: call(args=(y,), warm_start=old))(y):
        value, error = own.log_evidence()
        assert abs(value - special.logsumexp(terms, b=step) + (y**2).sum() / 2) < LIMIT * error
        assert own.warnings == []


def test_another_structure_or_type_is_refused():
    with pytest.raises(ValueError, match="same structure"):
        rj.sample(0, lambda x: -x @ x, np.zeros(3), warm_start=earlier())
    with pytest.raises(TypeError, match="must be a Result"):
        rj.sample(0, lambda x: -x @ x, np.zeros(3), warm_start="run.npz")
