"""NumPy densities."""

import itertools
import multiprocessing
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import threadpoolctl
from monte_carlo import assert_moments
from quick_compilation import quick_compilation  # noqa: F401

import raptor_jax as rj

pytestmark = pytest.mark.slow

BOUNDS = {"x": -9.0, "rate": 0.0}, {"x": 9.0, "rate": np.inf}
OPTIONS = {"bounds": BOUNDS, "num_chains": 32, "num_draws": 300, "effort": 0.1, "progress": False}
QUICK = {"num_chains": 32, "num_draws": 100, "effort": 0.1, "progress": False}
POSITION = {"x": 0.0, "rate": 1.0}


def logdensity(position, shape):
    x, rate = position["x"], position["rate"]
    assert np.all((abs(x) < 9) & (rate > 0) & (rate < np.inf)), "called outside the bounds"
    modes = np.logaddexp(-2 * (x - 4) ** 2, np.log(3) - 2 * (x + 4) ** 2)
    return modes + (shape - 1) * np.log(rate) - rate


def test_one_at_a_time_and_vectorised_give_the_same_right_draws():
    results = [
        rj.sample(0, rj.black_box(logdensity, vectorized), POSITION, args=(3.0,), **OPTIONS)
        for vectorized in (False, True)
    ]
    assert_moments(results[0].draws["x"], -2, 3.5)
    assert_moments(results[0].draws["rate"], 3, 3**0.5)
    np.testing.assert_allclose(results[0].draws["x"], results[1].draws["x"], atol=1e-3)


def test_every_call_is_counted_and_an_interrupted_warm_up_is_not_paid_twice(tmp_path):
    calls, limit = [0], [3000]

    def counted(position):
        calls[0] += len(position["x"])
        if calls[0] > limit[0]:
            raise KeyboardInterrupt
        return logdensity(position, 3)

    logdensity_fn = rj.black_box(counted, vectorized=True)
    with pytest.raises(KeyboardInterrupt):
        rj.sample(0, logdensity_fn, POSITION, checkpoint=tmp_path, **OPTIONS)
    calls[0], limit[0] = 0, np.inf
    resumed = rj.sample(0, logdensity_fn, POSITION, checkpoint=tmp_path, **OPTIONS)
    resumed_calls, calls[0] = calls[0], 0
    unbroken = rj.sample(0, logdensity_fn, POSITION, **OPTIONS)
    assert calls[0] == unbroken.num_evaluations
    assert resumed_calls < calls[0] - 1000
    np.testing.assert_array_equal(resumed.draws["x"], unbroken.draws["x"])


@pytest.mark.parametrize(
    "make_pool", [ThreadPoolExecutor, multiprocessing.get_context("spawn").Pool]
)
def test_a_pool_evaluates_a_batch(make_pool):
    x = np.arange(6, dtype=np.float32).reshape(3, 2)
    with make_pool(1) as pool:
        values = jax.vmap(rj.black_box(np.linalg.norm, pool=pool))(x)
    np.testing.assert_allclose(values, np.hypot(*x.T), rtol=1e-6)


def test_args_may_vary_under_an_outer_vmap():
    logdensity_fn = rj.black_box(lambda x, data, power: (x**power * data).sum())
    x, data = np.arange(6.0).reshape(3, 2), np.array([[1.0, 0.0], [1.0, 1.0]])
    values = jax.vmap(lambda data: jax.vmap(lambda x: logdensity_fn(x, data, 2))(x))(data)
    np.testing.assert_allclose(values, data @ (x**2).T)


def test_an_exception_reaches_the_caller_with_the_position():
    def fragile(x):
        if x > 0.9:
            raise pickle.PickleError("solver diverged")
        return 0.0

    with pytest.raises(pickle.PickleError, match=r"(?s)solver diverged.*position .*0\.9"):
        rj.sample(0, rj.black_box(fragile), bounds=(0, 1), progress=False)


@pytest.mark.parametrize(
    ("fn", "message"), [(lambda x: None, "returned None"), (np.square, r"\(2,\)")]
)
def test_an_output_that_is_not_a_scalar_is_refused(fn, message):
    with pytest.raises(ValueError, match=message):
        rj.sample(0, rj.black_box(fn), np.zeros(2), progress=False)


def test_numpy_data_arrives_unrounded():
    dates = np.array([2459000.123])
    with pytest.raises(LookupError, match=r"2459000\.123 0\.1 "):
        rj.sample(0, rj.black_box(report), 0.0, args=(dates, 0.1), progress=False)


def report(x, dates, step):
    raise LookupError(f"{float(dates[0])} {step} ")


def with_extras(x):
    if np.ndim(x) == 0 and x < 0:
        return -np.inf
    return np.where(x < 0, -np.inf, -x), {
        "twice": 2 * x,
        "powers": np.stack([x, x**2], -1),
        "far": x > 1,
    }


@pytest.mark.parametrize("vectorized", [False, True])
def test_extra_values_belong_to_their_draws(vectorized):
    box = rj.black_box(with_extras, vectorized)
    logdensity_fn = box if vectorized else lambda x: box(x)
    result = rj.sample(0, logdensity_fn, -1.0, has_aux=True, **QUICK)
    x = np.asarray(result.draws)
    assert_moments(x, 1, 1)
    np.testing.assert_array_equal(result.aux["far"], x > 1)
    np.testing.assert_allclose(result.aux["powers"], np.stack([x, x**2], -1), rtol=1e-6)


@pytest.mark.parametrize(
    ("fn", "has_aux", "message"),
    [
        (with_extras, False, "returned a pair.*has_aux=True"),
        (lambda x: -x * x, True, "must return a pair"),
        (lambda x: (-x * x, "text"), True, "aux must hold numbers"),
        (lambda x: (-x * x, 0 if x == 1 else x), True, "one form of aux"),
    ],
)
def test_extra_values_of_the_wrong_form_are_refused(fn, has_aux, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rj.sample(0, rj.black_box(fn), 1.0, has_aux=has_aux, **QUICK)


def blas_threads():
    return {
        pool["num_threads"]
        for pool in threadpoolctl.threadpool_info()
        if pool["user_api"] == "blas"
    }


def test_runs_in_threads_keep_their_errors_apart_and_leave_blas_alone():
    seen, together = set(), threading.Barrier(2, timeout=120)

    def run(is_faulty):
        calls = itertools.count()

        def density(x):
            if (number := next(calls)) == 0:
                together.wait()
            if number < 20:
                seen.update(blas_threads())
            return 1 // (not is_faulty) * -(x**2) / 2

        return rj.sample(0, rj.black_box(density, vectorized=True), 1.0, **QUICK)

    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        wanted = blas_threads()
        sound, faulty = pool.submit(run, False), pool.submit(run, True)
        assert isinstance(faulty.exception(), ZeroDivisionError)
        assert_moments(sound.result().draws, 0, 1)
        assert seen == blas_threads() == wanted == {2}
