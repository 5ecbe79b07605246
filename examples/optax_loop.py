"""The functional core inside an optax loop: maximum likelihood for an unnormalised density.

    python examples/optax_loop.py [--quick]

The gradient of the log likelihood is the mean score of the data less that of the model. Persistent
chains supply the second. The model has two wells, and its tilt sets their weights, so the tilt can
be learned only by chains that cross. The whole fit is one compiled program.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import raptor_jax as rj

TRUTH = np.array([0.3, 0.0])  # the tilt, and the log of the wells' depth
GRID = np.linspace(-4, 4, 4001)


def logdensity_fn(parameters: jax.Array, x: jax.Array) -> jax.Array:
    return parameters[0] * x - jnp.exp(parameters[1]) * (x**2 - 4) ** 2


def simulate(size: int) -> np.ndarray:
    density = np.exp(np.asarray(logdensity_fn(jnp.asarray(TRUTH), jnp.asarray(GRID)), float))
    return np.random.default_rng(0).choice(GRID, size, p=density / density.sum())


@functools.partial(jax.jit, static_argnums=2)
def fit(key: jax.Array, data: jax.Array, num_updates: int) -> jax.Array:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, num_updates))

    def sampler_at(parameters: jax.Array) -> rj.Sampler:
        return rj.jumping_raptor(functools.partial(logdensity_fn, parameters))

    def loss(parameters: jax.Array, draws: jax.Array) -> jax.Array:
        return logdensity_fn(parameters, draws).mean() - logdensity_fn(parameters, data).mean()

    def update(carry: tuple, _: None) -> tuple[tuple, None]:
        parameters, moments, chains = carry
        sampler = sampler_at(parameters)
        # The density has changed, so the chains' cached values of it are stale.
        chains, trace = rj.run(sampler, sampler.refresh(chains), 16, adapt_every=16)
        updates, moments = optimizer.update(jax.grad(loss)(parameters, trace.position), moments)
        return (optax.apply_updates(parameters, updates), moments, chains), None

    parameters = jnp.array([0.0, -1.0])
    mixture = rj.Mixture(jnp.ones(2) / 2, jnp.array([[-2.0], [2.0]]), jnp.full((2, 1, 1), 0.1))
    chains = sampler_at(parameters).init(key, data[:64], mixture)
    start = parameters, optimizer.init(parameters), chains
    return jax.lax.scan(update, start, length=num_updates)[0][0]


def main(is_quick: bool = False) -> tuple[np.ndarray, np.ndarray]:
    data = simulate(1000)
    parameters = np.asarray(fit(jax.random.key(0), data, 400 if is_quick else 4000))
    print(f"Tilt and log depth: fitted {parameters.round(3)}, simulated {TRUTH}")
    return data, parameters


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fit an unnormalised density with optax.")
    parser.add_argument("--quick", action="store_true", help="make fewer updates")
    main(parser.parse_args().quick)
