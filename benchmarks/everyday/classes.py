"""Models of posteriordb whose latent classes are summed out."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.nn import logsumexp
from numpyro import factor, sample
from numpyro.distributions import constraints

from benchmarks.everyday.hierarchies import Data
from benchmarks.everyday.regressions import flat


def _forward(first: jax.Array, transitions: jax.Array, emissions: jax.Array) -> jax.Array:
    def step(logs: jax.Array, emission: jax.Array) -> tuple[jax.Array, None]:
        return logsumexp(logs[:, None] + jnp.log(transitions), 0) + emission, None

    return logsumexp(jax.lax.scan(step, first, emissions)[0])


def basketball(data: Data) -> None:
    rows = [sample(f"theta{k + 1}", dist.Dirichlet(1.0 * data["alpha"][k])) for k in range(2)]
    emissions = 0
    for name, series in ("phi", "u"), ("lambda", "v"):
        rates = flat(name, 2, support=constraints.positive_ordered_vector)
        factor(f"{name}_prior", dist.Normal(jnp.array([0.0, 3.0]), 1).log_prob(rates).sum())
        emissions += dist.Exponential(rates[None]).log_prob(data[series][:, None])
    factor("series", _forward(emissions[0], jnp.stack(rows), emissions[1:]))


def gaussian_states(data: Data) -> None:
    """The author's first term has every state's density of the first point."""
    count = data["K"]
    first = sample("pi1", dist.Dirichlet(jnp.ones(count)))
    transitions = sample("A", dist.Dirichlet(jnp.ones((count, count))))
    means = flat("mu", count, support=constraints.ordered_vector)
    scales = flat("sigma", count, support=constraints.positive)
    emissions = dist.Normal(means[None], scales[None]).log_prob(data["y"][:, None])
    factor("y", _forward(jnp.log(first) + emissions[0].sum(), transitions, emissions[1:]))


def two_normals(data: Data) -> None:
    share, means = sample("theta", dist.Uniform(0, 1)), sample("mu", dist.Normal(0, 10).expand([2]))
    choice = dist.Categorical(jnp.stack([share, 1 - share]))
    sample("y", dist.MixtureSameFamily(choice, dist.Normal(means, 1)), obs=data["y"])


def topics(data: Data) -> None:
    shares = sample("theta", dist.Dirichlet(jnp.ones((data["M"], 2))))
    words = sample("phi", dist.Dirichlet(jnp.ones((2, data["V"]))))
    terms = jnp.log(shares)[data["doc"] - 1] + jnp.log(words).T[data["w"] - 1]
    factor("w", logsumexp(terms, 1).sum())
