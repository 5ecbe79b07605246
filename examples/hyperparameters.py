"""Hyperparameters that maximise the evidence of a posterior with eight modes, found by optax.

    python examples/hyperparameters.py [--quick]

Three signals come from N(1, spread^2), and a detector reads the square of each with some noise.
`jax.grad` of the log evidence moves the spread and the noise; quadrature gives the exact optimum.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm
from scipy import optimize, special, stats

import raptor_jax as rj

SIGNALS = np.array([[1.5], [-2.0], [2.5]])
READINGS = np.random.default_rng(0).normal(SIGNALS**2, 0.7, (3, 6))


def logdensity_fn(signals: jax.Array, log_scales: jax.Array) -> jax.Array:
    spread, noise = jnp.exp(log_scales)
    likelihood = norm.logpdf(READINGS, signals[:, None] ** 2, noise).sum()
    return likelihood + norm.logpdf(signals, 1, spread).sum()


def loss(log_scales: jax.Array, key: int) -> jax.Array:
    options = {"args": (log_scales,), "num_draws": 64, "progress": False}
    return -rj.sample(key, logdensity_fn, jnp.zeros(3), **options).log_evidence().value


def exact_loss(log_scales: np.ndarray) -> float:
    (spread, noise), (grid, step) = np.exp(log_scales), np.linspace(-5, 5, 2001, retstep=True)
    terms = stats.norm.logpdf(READINGS[:, :, None], grid**2, noise).sum(1)
    return -special.logsumexp(terms + stats.norm.logpdf(grid, 1, spread), 1, b=step).sum()


def main(is_quick: bool = False) -> tuple[np.ndarray, np.ndarray]:
    log_scales, optimizer = jnp.zeros(2), optax.chain(optax.clip(5), optax.sgd(0.04, momentum=0.3))
    state = optimizer.init(log_scales)
    for step in range(8 if is_quick else 25):
        value, gradient = jax.value_and_grad(loss)(log_scales, step)
        exact = exact_loss(np.asarray(log_scales))
        print(f"Step {step}: log evidence {-value:.3f}, and exactly {-exact:.3f}")
        updates, state = optimizer.update(gradient, state)
        log_scales = optax.apply_updates(log_scales, updates)
    best = optimize.minimize(exact_loss, np.zeros(2)).x
    print(f"Spread and noise: {np.exp(log_scales).round(2)}, and at best {np.exp(best).round(2)}")
    return np.asarray(log_scales), best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Maximise the evidence with optax.")
    parser.add_argument("--quick", action="store_true", help="take fewer steps")
    main(parser.parse_args().quick)
