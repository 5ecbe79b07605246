"""The period of the sunspot cycle from 1750 to 1849: `rj.sample` and NUTS against quadrature.

    python examples/sunspots.py [--quick]

The model is a sinusoid in the square root of the yearly sunspot number, with flat priors on the
period, the coefficients and the log of the noise. Several periods fit. Each NUTS chain stays with
the one that it met first, so pooling chains weighs the periods by their basins, not their mass.
"""

import argparse

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.datasets import sunspots

import raptor_jax as rj

SERIES = sunspots.load_pandas().data.query("1750 <= YEAR < 1850")
YEARS, ACTIVITY = SERIES.YEAR.to_numpy() - 1800, np.sqrt(SERIES.SUNACTIVITY.to_numpy())
EDGES = np.array([8.0, 9.1, 10.5, 12.0, 14.0])  # the prior's range, cut between the periods

Position = dict[str, jax.Array]


def logdensity_fn(position: Position) -> jax.Array:
    phase = 2 * jnp.pi * YEARS / position["period"]
    level, cosine, sine = position["coefficients"]
    residuals = ACTIVITY - level - cosine * jnp.cos(phase) - sine * jnp.sin(phase)
    log_noise = position["log_noise"]
    return -len(YEARS) * log_noise - (residuals @ residuals) * jnp.exp(-2 * log_noise) / 2


def exact_weights() -> np.ndarray:
    """The coefficients and the noise integrate out in closed form, which leaves one dimension."""
    periods = np.arange(EDGES[0] + 0.001, EDGES[-1], 0.002)
    phase = 2 * np.pi * YEARS / periods[:, None]
    basis, triangle = np.linalg.qr(np.stack([np.ones_like(phase), np.cos(phase), np.sin(phase)], 2))
    squares = ACTIVITY @ ACTIVITY - ((ACTIVITY @ basis) ** 2).sum(1)
    density = (squares / squares.min()) ** ((3 - len(YEARS)) / 2) / abs(np.linalg.det(triangle))
    return np.histogram(periods, EDGES, weights=density / density.sum())[0]


def nuts_periods(key: jax.Array, num_chains: int, num_draws: int) -> jax.Array:
    """Chains that start evenly over the prior's range, each with BlackJAX's window adaptation."""

    def period_of(free: jax.Array) -> jax.Array:
        return EDGES[0] + (EDGES[-1] - EDGES[0]) * jax.nn.sigmoid(free)

    def unconstrained(x: jax.Array) -> jax.Array:
        position = {"period": period_of(x[0]), "coefficients": x[1:4], "log_noise": x[4]}
        return logdensity_fn(position) + jax.nn.log_sigmoid(x[0]) + jax.nn.log_sigmoid(-x[0])

    def chain(share: jax.Array, keys: jax.Array) -> jax.Array:
        start = jnp.array([jax.scipy.special.logit(share), ACTIVITY.mean(), 0, 0, 1])
        adaptation = blackjax.window_adaptation(blackjax.nuts, unconstrained)
        (state, settings), _ = adaptation.run(keys[0], start, num_draws)
        nuts = blackjax.nuts(unconstrained, **settings)
        _, (states, _) = blackjax.util.run_inference_algorithm(keys[1], nuts, num_draws, state)
        return period_of(states.position[:, 0])

    chains = (jnp.arange(num_chains) + 0.5) / num_chains, jax.random.split(key, (num_chains, 2))
    return jax.lax.map(lambda inputs: chain(*inputs), chains)


def main(is_quick: bool = False) -> tuple[jax.Array, jax.Array]:
    keys, num_draws = jax.random.split(jax.random.key(0)), 200 if is_quick else 1000
    result = rj.sample(
        keys[0],
        logdensity_fn,
        {"period": 11.0, "coefficients": [6.0, 0.0, 0.0], "log_noise": 1.0},
        bounds=({"period": EDGES[0]}, {"period": EDGES[-1]}),
        num_draws=num_draws,
    )
    periods = result.draws["period"], nuts_periods(keys[1], 16, num_draws)
    ours, nuts = (np.histogram(draws, EDGES)[0] / draws.size for draws in periods)
    print(f"\n{result}\n\nperiod, years  quadrature  rj.sample    NUTS")
    for row in zip(EDGES, EDGES[1:], exact_weights(), ours, nuts, strict=False):
        print("{:4.1f} to {:4.1f}  {:11.4f}  {:9.4f}  {:6.4f}".format(*row))
    return periods


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Weigh the periods of the sunspot cycle.")
    parser.add_argument("--quick", action="store_true", help="keep fewer draws")
    main(parser.parse_args().quick)
