"""Hundreds of data sets, fitted by one program: `rj.sample` under `jax.vmap`.

    python examples/many_data_sets.py [--quick]

A detector reads the square of a signal, so only the prior speaks to its sign, and each posterior
has two modes. Their weights are checked against quadrature.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import raptor_jax as rj


def logdensity_fn(signal: jax.Array, readings: jax.Array) -> jax.Array:
    return -((signal - 1) ** 2) / 8 - ((readings - signal**2) ** 2).sum() / 2


def fit(key: jax.Array, readings: jax.Array) -> rj.Result:
    return rj.sample(
        key, logdensity_fn, 0.0, args=(readings,), num_components=2, num_chains=32, num_draws=128
    )


fit_all = jax.jit(jax.vmap(fit))


@jax.jit
@jax.vmap
def exact_chance_of_positive(readings: jax.Array) -> jax.Array:
    grid = jnp.linspace(-8, 8, 4000)
    return jax.nn.softmax(jax.vmap(logdensity_fn, (0, None))(grid, readings)) @ (grid > 0)


def main(is_quick: bool = False) -> tuple[rj.Result, np.ndarray]:
    generator, count = np.random.default_rng(0), 8 if is_quick else 300
    readings = generator.normal(generator.uniform(1.5, 4, (count, 1)) ** 2, 1, (count, 10))
    results = fit_all(jax.random.split(jax.random.key(0), count), readings)
    exact = np.asarray(exact_chance_of_positive(readings))
    errors = (np.asarray(results.draws) > 0).mean((1, 2)) - exact
    print(f"{count} fits, with draws of shape {results.draws.shape}")
    print(f"Largest error in the chance of a positive signal: {abs(errors).max():.3f}")
    print("Warnings:", *results.warnings or ["none"], sep="\n  ")
    print(f"\nThe first fit:\n{jax.tree.map(lambda leaf: np.asarray(leaf)[0], results)}")
    return results, exact


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fit many data sets under jax.vmap.")
    parser.add_argument("--quick", action="store_true", help="fit 8 data sets")
    main(parser.parse_args().quick)
