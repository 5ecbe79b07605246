"""Width replaces depth."""

import jax.numpy as jnp
import numpy as np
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
        with counting() as counts:
            sizes = {"num_chains": num_chains, "num_draws": 2**16 // num_chains}
            result = rj.sample(0, logdensity_fn, np.zeros(2), progress=False, **sizes)
        modes, (value, error) = result.modes(), result.log_evidence()
        assert np.all(abs(modes.weights - [0.75, 0.25]) < LIMIT * modes.errors)
        assert abs(value - np.log(8 * np.pi)) < LIMIT * error
        assert result.warnings == []
        # Burn-in is stepped from the host, with a wait for each gradient.
        assert 10 < counts["trips"] - counts["burn-in"] <= 60 and counts["burn-in"] <= 40
        batches.append(counts["batches"])
    assert 3 * batches[1] <= batches[0]
