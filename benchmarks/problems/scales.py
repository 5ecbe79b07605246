"""Centred hierarchies as bare densities, with the priors that people give their scales.

Each is Gaussian given those scales, so their logs' moments and log Z come from quadrature. The
data are simulated, apart from the eight schools of Rubin (1981).
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, gamma, norm
from scipy import special, stats

from benchmarks import criteria
from benchmarks.case import Case
from benchmarks.measures import Answers
from benchmarks.quadrature import linear_evidence, over_scales

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

Position = dict[str, jax.Array]


def _case(
    logdensity_fn: Callable[[Position], jax.Array],
    sizes: dict[str, int],
    marginal: Callable[..., float],
    upper: float = np.inf,
) -> Case:
    """`marginal` is the log density of the entry "scales", with all others integrated out."""

    @functools.cache
    def answers() -> Answers:
        logs, terms = over_scales(marginal, sizes["scales"])
        mean = (shares := special.softmax(terms)) @ logs
        deviation = np.sqrt(shares @ (logs - mean) ** 2)
        return Answers(mean, deviation, None, float(special.logsumexp(terms)))

    return Case(
        logdensity_fn,
        answers,
        {name: np.full(size, float(name == "scales")) for name, size in sizes.items()},
        ({"scales": 0}, {"scales": upper}),
        quantities=lambda draws: np.log(draws["scales"]),
        groupings=[[0]],
        limits=criteria.MOMENTS | {"evidence": criteria.EXACT["evidence"]},
    )


def schools(effects: np.ndarray = EFFECTS, errors: np.ndarray = ERRORS) -> Case:
    """Groups with known errors, under a half-Cauchy deviation."""

    def logdensity_fn(x: Position) -> jax.Array:
        (tau,), (mu,) = x["scales"], x["mean"]
        priors = norm.logpdf(mu, 0, 5) + cauchy.logpdf(tau, 0, 5) + np.log(2)
        terms = norm.logpdf(x["groups"], mu, tau) + norm.logpdf(effects, x["groups"], errors)
        return priors + terms.sum()

    def marginal(tau: float) -> float:
        deviations = np.hypot(errors, tau)
        given = linear_evidence(1 / deviations[:, None], effects / deviations)(np.array([5.0]), 1)
        return given - np.log(deviations).sum() + stats.halfcauchy.logpdf(tau, scale=5)

    return _case(logdensity_fn, {"scales": 1, "mean": 1, "groups": len(effects)}, marginal)


def groups(count: int = 998) -> Case:
    """As `schools`. The groups differ so little that the data cannot rule out no difference."""
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.5, 2, count)
    return schools(rng.normal(1, np.hypot(errors, 0.15)), errors)


def crossed(num_rows: int = 12, num_columns: int = 6) -> Case:
    """One outcome for each row and column, with all three deviations uniform up to 100."""
    rng = np.random.default_rng(0)
    row, column = np.indices((num_rows, num_columns)).reshape(2, -1)
    y = rng.normal(2 + rng.normal(0, 0.3, num_rows)[row] + rng.normal(0, 1, num_columns)[column])
    design = np.column_stack([1 + 0 * y, np.eye(num_rows)[row], np.eye(num_columns)[column]])
    given, prior = linear_evidence(design, y), -3 * np.log(100)

    def logdensity_fn(x: Position) -> jax.Array:
        means = x["mean"] + x["rows"][row] + x["columns"][column]
        parts = zip((x["rows"], x["columns"], y - means), x["scales"], strict=True)
        terms = sum(norm.logpdf(part, 0, scale).sum() for part, scale in parts)
        return prior + norm.logpdf(x["mean"][0], 0, 10) + terms

    def marginal(*scales: float) -> float:
        if max(scales) > 100:
            return -np.inf
        return prior + given(np.repeat([10, *scales[:2]], [1, num_rows, num_columns]), scales[2])

    sizes = {"scales": 3, "mean": 1, "rows": num_rows, "columns": num_columns}
    return _case(logdensity_fn, sizes, marginal, 100)


def local_level(length: int = 200) -> Case:
    """A random walk seen through noise. Its "scales" are two inverse-gamma variances."""
    rng, shape, scale = np.random.default_rng(0), 0.01, 0.01
    y = rng.normal(rng.normal(0, 0.2, length).cumsum())
    given = linear_evidence(np.tri(length), y)

    def logdensity_fn(x: Position) -> jax.Array:
        variances, levels = x["scales"], x["levels"]
        priors = gamma.logpdf(1 / variances, shape, scale=1 / scale) - 2 * jnp.log(variances)
        walk = norm.logpdf(jnp.diff(levels), 0, jnp.sqrt(variances[0])).sum()
        data = norm.logpdf(y, levels, jnp.sqrt(variances[1])).sum()
        return priors.sum() + norm.logpdf(levels[0], 0, 10) + walk + data

    def marginal(*variances: float) -> float:
        step, noise = np.sqrt(variances)
        priors = stats.invgamma.logpdf(variances, shape, scale=scale).sum()
        return priors + given(np.repeat([10, step], [1, length - 1]), noise)

    return _case(logdensity_fn, {"scales": 2, "levels": length}, marginal)
