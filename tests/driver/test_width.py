"""Width replaces depth, and an accelerator is waited for seldom."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT
from quick_compilation import quick_compilation  # noqa: F401

import raptor_jax as rj
from benchmarks.width import counting


def logdensity_fn(x):
    bent = -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2 / 2) ** 2 / 2
    return jnp.logaddexp(np.log(3) + bent, -jnp.sum((x + 9) ** 2) / 2)


def test_a_wide_warm_up_is_as_right_in_a_third_of_the_batches_and_waits_seldom():
    batches = []
    for num_chains in 128, 4096:
        with counting(is_on_cpu=True) as counts:
            sizes = {"num_chains": num_chains, "num_draws": 2**16 // num_chains}
            result = rj.sample(0, logdensity_fn, np.zeros(2), progress=False, **sizes)
        modes, (value, error) = result.modes(), result.log_evidence()
        assert np.all(abs(modes.weights - [0.75, 0.25]) < LIMIT * modes.errors)
        assert abs(value - np.log(8 * np.pi)) < LIMIT * error
        assert result.warnings == []
        # On a CPU burn-in is stepped from the host, with a wait for each gradient.
        assert 10 < counts["trips"] - counts["burn-in"] <= 60 and counts["burn-in"] <= 40
        batches.append(counts["batches"])
    assert 3 * batches[1] <= batches[0]


def in_six_dimensions(x):
    """Enough for screening. The last coordinate is an angle."""
    near, far = (-jnp.sum((x[:5] - centre) ** 2) / 2 for centre in (0, 7))
    return jnp.logaddexp(np.log(3) + near, far) + 2 * jnp.cos(x[5])


def run_in_six_dimensions(**options):
    is_angle = np.arange(6) == 5
    bounds = np.where(is_angle, -np.pi, -np.inf), np.where(is_angle, np.pi, np.inf)
    return rj.sample(0, in_six_dimensions, np.zeros(6), bounds=bounds, periodic=is_angle, **options)


@pytest.mark.slow
@pytest.mark.parametrize("has_x64", [False, True])
def test_steps_that_are_sent_together_are_as_right_in_a_third_of_the_waits(has_x64, tmp_path):
    trips, log_z = [], np.log(4 * (2 * np.pi) ** 3.5 * np.i0(2))
    for is_on_cpu in True, False:
        folder = tmp_path / str(is_on_cpu) if has_x64 else None
        with jax.enable_x64(has_x64), counting(is_on_cpu) as counts:
            result = run_in_six_dimensions(num_draws=128, progress=False, checkpoint=folder)
        modes, (value, error) = result.modes(), result.log_evidence()
        assert np.all(abs(modes.weights - [0.75, 0.25]) < LIMIT * modes.errors)
        assert abs(value - log_z) < LIMIT * error
        assert result.warnings == []
        trips.append(counts["trips"])
    assert 3 * trips[1] <= trips[0]
