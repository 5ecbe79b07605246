"""Normal mixtures and hidden Markov models in NumPyro, with no order on their components."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from scipy import special

import raptor_jax as rj
from benchmarks.structure import allocations
from benchmarks.structure.allocations import CONCENTRATION, SCALE, SHAPE, STRENGTH
from benchmarks.structure.problem import Answer, Problem
from raptor_jax.interop.numpyro import sample_model

_REPEATS = 4  # of the particle filter


def _components(size: int) -> tuple[jax.Array, jax.Array]:
    with numpyro.plate("component", size):
        sigma = jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(SHAPE, SCALE)))
        return numpyro.sample("mu", dist.Normal(0, sigma / STRENGTH**0.5)), sigma


def mixture_model(data: jax.Array, size: int) -> None:
    weights = numpyro.sample("w", dist.Dirichlet(jnp.full(size, CONCENTRATION)))
    parts = dist.Normal(*_components(size))
    numpyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weights), parts), obs=data)


def labelled_model(data: jax.Array, size: int) -> None:
    weights = numpyro.sample("w", dist.Dirichlet(jnp.full(size, CONCENTRATION)))
    mu, sigma = _components(size)
    with numpyro.plate("point", len(data)):
        label = numpyro.sample("label", dist.Categorical(weights))
        numpyro.sample("y", dist.Normal(mu[label], sigma[label]), obs=data)


def chain_model(data: jax.Array, size: int) -> None:
    moves = numpyro.sample("moves", dist.Dirichlet(jnp.full((size, size), CONCENTRATION)))
    terms = dist.Normal(*_components(size)).log_prob(data[:, None])

    def forward(chances: jax.Array, term: jax.Array) -> tuple[jax.Array, jax.Array]:
        joint = chances * jnp.exp(term - term.max())
        return joint / joint.sum() @ moves, jnp.log(joint.sum()) + term.max()

    chances, logs = jax.lax.scan(forward, jnp.full(size, 1 / size), terms)
    numpyro.deterministic("next", chances)
    numpyro.factor("y", logs.sum())


def clusters(count: int, num_clusters: int, gap: float, stay: int = 1) -> np.ndarray:
    """Unit normals that lie `gap` apart. Each is kept for `stay` points in a row."""
    rng, turns = np.random.default_rng(0), np.arange(count // stay) % num_clusters
    labels = np.repeat(rng.permutation(turns), stay)
    return (labels - (num_clusters - 1) / 2) * gap + rng.normal(size=count)


def problem(model: str, size: int, data: np.ndarray) -> Problem:
    """The draws are judged by the distribution function of one more point."""
    function = {"mixture": mixture_model, "labelled": labelled_model, "chain": chain_model}[model]
    places = np.quantile(data, np.linspace(0, 1, 21))

    def answer() -> Answer:
        runs = [
            allocations.filtered(data, size, model == "chain", places, x) for x in range(_REPEATS)
        ]
        values, levels = map(np.array, zip(*runs, strict=True))

        def distance(result: rj.Result) -> float:
            draws = {k: np.asarray(x)[:, ::8] for k, x in (result.draws | result.aux).items()}
            scores = (places[:, None, None, None] - draws["mu"]) / draws["variance"] ** 0.5
            found = (special.ndtr(scores) * draws.get("next", draws.get("w"))).sum(3).mean((1, 2))
            return float(abs(found - levels.mean(0)).max())

        if model != "chain" and len(data) <= 13:
            return Answer(allocations.exact_log_z(data, size), 0.0, distance)
        mean = special.logsumexp(values, b=1 / _REPEATS)
        return Answer(float(mean), float(values.std(ddof=1)) / _REPEATS**0.5, distance)

    return Problem(
        lambda seed, **options: sample_model(seed, function, data, size, **options), answer
    )
