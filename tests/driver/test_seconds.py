"""`max_seconds`, on a clock that only the density advances. `benchmarks.seconds` has a real one."""

import time

import numpy as np
import pytest
from monte_carlo import LIMIT
from quick_compilation import quick_compilation  # noqa: F401

import raptor_jax as rj


@pytest.fixture
def timed(monkeypatch):
    now, calls = [0.0], [0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def run(limit, price, **options):
        """The result, and the share of the limit that it took. `price` is of the nth call."""
        began = now[0]

        def logdensity_fn(x):
            calls[0] += len(x)
            now[0] += len(x) * price(calls[0])
            return np.logaddexp(np.log(0.7) - (x + 5) ** 2 / 2, np.log(0.3) - (x - 5) ** 2 / 2)

        box = rj.black_box(logdensity_fn, vectorized=True)
        result = rj.sample(0, box, 0.0, max_seconds=limit, **{"progress": False} | options)
        assert abs(result.num_evaluations - calls[0]) <= 0.02 * calls[0]
        return result, (now[0] - began) / limit

    return run


def assert_right(result):
    (value, error), modes = result.log_evidence(), result.modes()
    assert abs(value - np.log(2 * np.pi) / 2) < LIMIT * error < 0.1
    assert abs(modes.weights[0] - 0.7) < LIMIT * modes.errors[0] and result.warnings == []


def test_a_dear_density_gets_weighted_points_for_all_the_time(timed):
    result, share = timed(5000, lambda _: 1.0)
    assert 0.9 < share <= 1 and "weighted points" in repr(result)
    assert_right(result)


def test_chains_stop_early_and_a_checkpoint_goes_on(timed, tmp_path):
    options = {"num_draws": 10**5, "checkpoint": tmp_path}
    first, share = timed(5000, lambda _: 0.01, **options)
    assert 0.85 < share <= 1 and 100 < first.draws.shape[1] < 10**5
    assert_right(first)
    second, _ = timed(1000, lambda _: 0.01, **options)
    assert second.draws.shape[1] > first.draws.shape[1]
    np.testing.assert_array_equal(second.draws[:, : first.draws.shape[1]], first.draws)


def test_a_warm_up_that_outlasts_its_time_gives_way(timed):
    result, share = timed(50_000, lambda count: 0.01 if count < 300 else 2.0)
    assert share <= 1.1 and "weighted points" in repr(result)
    assert_right(result)


def test_too_little_time_warns_with_that_remedy(timed):
    with pytest.warns(rj.SamplingWarning, match="raise max_seconds"):
        _, share = timed(100, lambda _: 1.0)
    assert share <= 1.1


def test_progress_shows_the_stage_the_modes_and_the_time_left(timed, capsys):
    timed(5000, lambda _: 1.0, progress=True)
    assert "done, 2 modes found, at most 0" in capsys.readouterr().err


@pytest.mark.parametrize("limit", [0, -1, np.nan, "1"])
def test_a_limit_must_be_a_positive_number(limit):
    with pytest.raises((TypeError, ValueError), match="max_seconds must"):
        rj.sample(0, lambda x: -(x**2), 0.0, max_seconds=limit)
