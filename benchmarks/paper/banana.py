"""Tables 2 to 4, and the data of Figures 1, 3 and 4: the curved density."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import raptor_jax as rj
from benchmarks.paper.study import (
    Report,
    Settings,
    build_sampler,
    compare,
    compared,
    estimate,
    replicate,
    table,
)
from raptor_jax.diagnostics import accuracy

NUM_REPLICATIONS, NUM_STEPS, BURN_IN, PILOT_STEPS = 500, 20_000, 4_000, 4_000
CURVE_EVERY, NUM_POINTS = 160, 1_000
REGION_FNS = {"RAPT": lambda x: x[0] > 0, "RAPT2": lambda x: x[1] > -1}
ACCEPTANCE_RATES = {"RAPTOR": "0.1123", "RAPT": "0.1122", "RAPT2": "0.0881", "AM": "0.0484"}
SQUARED_ERRORS = {
    "RAPTOR": ("4.1229", "8.7565", "0.0099"),
    "RAPT": ("4.6342", "8.2658", "0.0098"),
    "RAPT2": ("4.0647", "17.3305", "0.0146"),
    "AM": ("4.1506", "11.7487", "0.0235"),
}
# For each region: the mean and variance of x1, and its correlation with x2.
LOCAL_ESTIMATES = {
    "RAPTOR": (("-7.103", "25.421", "0.944"), ("7.619", "24.593", "-0.952")),
    "RAPT": (("-7.159", "24.834", "0.951"), ("7.293", "25.304", "-0.951")),
}


def pilot(key: Array, target: rj.targets.Target) -> tuple[rj.Mixture, Array]:
    """The first mixture and global covariance, from one chain of a spherical random walk."""
    walk_key, fit_key = jax.random.split(key)
    origin, sampler = np.zeros((1, target.dimension)), rj.random_walk(target.logdensity_fn)
    unit = rj.Mixture(np.ones(1), origin, np.eye(target.dimension)[None])
    draws = rj.run(sampler, sampler.init(walk_key, origin, unit), PILOT_STEPS)[1].position[0]
    return rj.fit_mixture(fit_key, draws, 2), jnp.cov(draws.T)


def in_order(mixture: rj.Mixture, coordinate: int) -> rj.Mixture:
    """The components in ascending order of one coordinate's mean."""
    order = jnp.argsort(mixture.means[:, coordinate])
    return jax.tree.map(lambda part: part[order], mixture)


def run_once(
    key: Array,
    name: str,
    first_guess: tuple[rj.Mixture, Array],
    yardstick: tuple[Array, Array],
    settings: Settings,
) -> dict[str, Any]:
    target = rj.targets.banana()
    sampler = build_sampler(name, target, REGION_FNS)
    start_key, run_key = jax.random.split(key)
    start = jax.random.uniform(start_key, (1, 5), minval=-2, maxval=2)
    mixture, covariance = first_guess
    state = sampler.init(run_key, start, in_order(mixture, int(name == "RAPT2")), covariance)

    def stage(state: rj.State, _: None) -> tuple[rj.State, tuple[Array, Array, Array]]:
        state, trace = rj.run(sampler, state, CURVE_EVERY, adapt_every=settings.adapt_every)
        return state, (trace.position, trace.is_accepted, state.global_covariance[0, 0])

    state, (draws, is_accepted, variances) = jax.lax.scan(
        stage, state, length=NUM_STEPS // CURVE_EVERY
    )
    draws = draws.reshape(1, NUM_STEPS, 5)[:, BURN_IN:]
    _, means, covariances = in_order(state.mixture, 0)
    correlations = covariances[:, 0, 1] / jnp.sqrt(covariances[:, 0, 0] * covariances[:, 1, 1])
    return {
        "acceptance_rate": accuracy.acceptance_rate(is_accepted.reshape(1, -1)[:, BURN_IN:]),
        "bias": accuracy.bias(draws, 0.0),
        "squared_error": accuracy.squared_error(draws, 0.0),
        "cdf_distance": accuracy.cdf_distance(draws, *yardstick, every=CURVE_EVERY),
        "variance": variances,
        "local": jnp.stack([means[:, 0], covariances[:, 0, 0], correlations], axis=1),
    }


def study(key: Array, settings: Settings) -> Report:
    target, count = rj.targets.banana(), settings.replications(NUM_REPLICATIONS)
    assert target.draw and target.cdf
    pilot_key, point_key, run_key = jax.random.split(key, 3)
    points = jax.jit(target.draw, static_argnums=1)(point_key, NUM_POINTS)
    run = partial(
        run_once,
        first_guess=jax.jit(partial(pilot, target=target))(pilot_key),
        yardstick=(points, jax.jit(target.cdf)(points)),
        settings=settings,
    )
    results = {
        name: replicate(partial(run, name=name), run_key, count) for name in settings.samplers
    }

    rates, errors, local, ends = [], [], [], []
    for name, ours in results.items():
        rates.append([name, ACCEPTANCE_RATES[name], estimate(ours["acceptance_rate"])])
        errors.append([name, *compare(SQUARED_ERRORS[name], ours["squared_error"][:, :3])])
        for region, published in enumerate(LOCAL_ESTIMATES.get(name, ())):
            local.append([name, region + 1, *compare(published, ours["local"][:, region])])
        last = ours["cdf_distance"][:, -1], ours["variance"][:, -1], ours["bias"][:, 1]
        ends.append([name, *map(estimate, last)])
    text = (
        table(f"Table 2, {count} replications:", ["sampler", *compared("acceptance rate")], rates)
        + table("Table 3:", ["sampler", *compared("MSE of x1", "MSE of x2", "MSE of x3")], errors)
        + table(
            "Table 4:",
            ["sampler", "region", *compared("mean of x1", "variance of x1", "correlation with x2")],
            local,
        )
        + table(
            "The ends of the curves in Figures 3 and 4, and the bias:",
            ["sampler", "D_n", "variance of x1 (exactly 100)", "bias of x2"],
            ends,
        )
    )
    arrays = {f"{name}_{kind}": ours[kind] for name, ours in results.items() for kind in ours}
    return Report(text, arrays)


def illustration(key: Array, settings: Settings) -> Report:
    """Figure 1's run: ten chains of RAPTOR on the density in two dimensions."""
    target = rj.targets.banana(dimension=2)

    @jax.jit
    def run(key: Array) -> dict[str, Array]:
        pilot_key, start_key, run_key = jax.random.split(key, 3)
        sampler = build_sampler("RAPTOR", target, {})
        starts = jax.random.uniform(start_key, (10, 2), minval=-2, maxval=2)
        state = sampler.init(run_key, starts, *pilot(pilot_key, target))
        state, trace = rj.run(sampler, state, 25_000, thin=10, adapt_every=settings.adapt_every)
        return {"draws": trace.position[:, 100:], **in_order(state.mixture, 0)._asdict()}

    return Report("", jax.device_get(run(key)))
