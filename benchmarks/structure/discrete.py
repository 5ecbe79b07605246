"""Models with integers, whose other parameters can be integrated out in closed form."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import raptor_jax as rj
from benchmarks.structure.problem import Answer, Problem, total_variation

_SLAB, _INCLUDED = 1.0, 0.1  # a coefficient's deviation, and its chance of being used


def change_points(count: int, length: int = 100) -> Problem:
    """Poisson counts with an Exponential(1) rate in each stretch. The points are not ordered."""
    rates = np.array([3.0, 1.0, 2.2][: count + 1])[np.arange(length) * (count + 1) // length]
    data, times = np.random.default_rng(0).poisson(rates), np.arange(length)
    constant = -special.gammaln(data + 1).sum()

    def logdensity_fn(x: dict) -> jax.Array:
        rate = x["rate"][(times[:, None] >= x["point"][None]).sum(1)]
        return (
            (data * jnp.log(rate) - rate).sum()
            - x["rate"].sum()
            - count * np.log(length - 1)
            + constant
        )

    def sample(seed: int, **options: object) -> rj.Result:
        position = {"point": np.full(count, length // 2), "rate": np.ones(count + 1)}
        bounds = {"point": 1, "rate": 0}, {"point": length - 1}
        return rj.sample(
            seed, logdensity_fn, position, bounds=bounds, integer={"point": True}, **options
        )

    def answer() -> Answer:
        points = np.array(list(itertools.product(range(1, length), repeat=count)))
        edges = np.pad(np.sort(points), [(0, 0), (1, 1)], constant_values=(0, length))
        totals = np.diff(np.append(0, data.cumsum())[edges]) + 1
        logs = (special.gammaln(totals) - totals * np.log(np.diff(edges) + 1)).sum(1) + constant
        first = special.logsumexp(logs.reshape(length - 1, -1), 1)
        log_z = special.logsumexp(logs) - count * np.log(length - 1)
        return Answer(log_z, 0.0, lambda r: total_variation(r.draws["point"], times[1:], first))

    return Problem(sample, answer)


def binomial_size() -> Problem:
    """Neither the size nor the chance is known, and the size has no upper bound."""
    data = np.random.default_rng(0).binomial(40, 0.4, 10)
    prior = {"size": stats.nbinom(2, 0.04), "chance": stats.beta(2, 2)}

    def log_likelihood(x: dict) -> jax.Array:
        return jax.scipy.stats.binom.logpmf(data, x["size"], x["chance"]).sum()

    def answer() -> Answer:
        sizes = np.arange(data.max(), 1000)
        logs = np.log(special.comb(sizes[:, None], data)).sum(1) + prior["size"].logpmf(sizes)
        logs += special.betaln(2 + data.sum(), 2 + len(data) * sizes - data.sum()) - special.betaln(
            2, 2
        )
        return Answer(
            special.logsumexp(logs), 0.0, lambda r: total_variation(r.draws["size"], sizes, logs)
        )

    return Problem(
        lambda seed, **options: rj.sample(seed, log_likelihood, prior=prior, **options), answer
    )


def _log_marginals(design: np.ndarray, data: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Of the data, for each row of flags, with unit noise and the coefficients integrated out."""
    precisions = (
        np.eye(used.shape[1]) + _SLAB**2 * (design.T @ design) * used[:, None] * used[..., None]
    )
    pulls = _SLAB * (data @ design) * used
    fits = (pulls * np.linalg.solve(precisions, pulls[..., None])[..., 0]).sum(1)
    return stats.norm.logpdf(data).sum() + (fits - np.linalg.slogdet(precisions)[1]) / 2


def _regression(design: np.ndarray, data: np.ndarray, coefficients: jax.Array) -> jax.Array:
    return jax.scipy.stats.norm.logpdf(data, design @ coefficients).sum()


def model_choice() -> Problem:
    """A polynomial's degree, from 0 to 4."""
    design, degrees = np.linspace(-1.5, 1.5, 30)[:, None] ** np.arange(5), np.arange(5)
    data = design @ [0.5, 1, 0.6, 0, 0] + np.random.default_rng(0).normal(size=30)
    prior = {"degree": stats.randint(0, 5), "beta": stats.norm(np.zeros(5), _SLAB)}

    def log_likelihood(x: dict) -> jax.Array:
        return _regression(design, data, x["beta"] * (degrees <= x["degree"]))

    def answer() -> Answer:
        logs = _log_marginals(design, data, np.tri(5)) - np.log(5)
        return Answer(
            special.logsumexp(logs),
            0.0,
            lambda r: total_variation(r.draws["degree"], degrees, logs),
        )

    return Problem(
        lambda seed, **options: rj.sample(seed, log_likelihood, prior=prior, **options), answer
    )


def spike_and_slab(num_groups: int = 3, width: int = 10, count: int = 100) -> Problem:
    """In each group, the first two predictors correlate at 0.97 and the rest at 0.3.

    Groups are orthogonal, so the exact sum is a product. The distance is the worst indicator's.
    """
    rng, size = np.random.default_rng(0), num_groups * width
    correlations = np.where(np.eye(width), 1, 0.3)
    correlations[0, 1] = correlations[1, 0] = 0.97
    roots = np.kron(np.eye(num_groups), np.linalg.cholesky(correlations).T)
    design = count**0.5 * np.linalg.qr(rng.normal(size=(count, size)))[0] @ roots
    truth = np.tile(np.pad([0.5, 0, 0.3], (0, width - 3)), num_groups)
    data = design @ truth + rng.normal(size=count)
    prior = {
        "on": stats.bernoulli(np.full(size, _INCLUDED)),
        "beta": stats.norm(np.zeros(size), _SLAB),
    }

    def log_likelihood(x: dict) -> jax.Array:
        return _regression(design, data, x["beta"] * x["on"])

    def answer() -> Answer:
        used, alone = (
            np.array(list(itertools.product([0, 1], repeat=width))),
            stats.norm.logpdf(data).sum(),
        )
        logs = np.array([_log_marginals(x, data, used) for x in np.split(design, num_groups, 1)])
        logs += stats.bernoulli.logpmf(used, _INCLUDED).sum(1) - alone
        chances = (special.softmax(logs, 1) @ used).ravel()
        log_z = alone + special.logsumexp(logs, 1).sum()
        return Answer(
            log_z, 0.0, lambda r: float(abs(np.mean(r.draws["on"], (0, 1)) - chances).max())
        )

    return Problem(
        lambda seed, **options: rj.sample(seed, log_likelihood, prior=prior, **options), answer
    )
