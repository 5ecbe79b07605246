"""One real `Result` for the tests of tables and plots, with a bound, a period and awkward names."""

import functools

import jax.numpy as jnp
import numpy as np

import raptor_jax as rj

NAMES = ["<b>", "angle", "x[0]", "x[1]"]


def logdensity_fn(position):
    scale, angle, x = position["<b>"], position["angle"], position["x"]
    modes = jnp.logaddexp(np.log(0.7) - (x[0] + 6) ** 2 / 2, np.log(0.3) - (x[0] - 6) ** 2 / 2)
    logdensity = modes - (x[1] - x[0] / 2) ** 2 / 2 + 4 * jnp.log(scale) - scale
    return logdensity - 8 * jnp.cos(angle), {"sum": x.sum(), "x": 2 * x}


@functools.cache
def shown_result():
    return rj.sample(
        0,
        logdensity_fn,
        {"<b>": 1.0, "angle": 3.0, "x": np.zeros(2)},
        bounds=({"<b>": 0, "angle": -np.pi}, {"angle": np.pi}),
        periodic={"angle": True},
        has_aux=True,
        num_draws=48,
        progress=False,
    )
