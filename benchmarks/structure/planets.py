"""The planets of Nelson and others (2020), with priors for us and a unit cube for the peers."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import raptor_jax as rj
from benchmarks.case import Case
from benchmarks.posteriors import data_path
from benchmarks.structure.problem import Answer, Problem

_AGREED = {
    **{(0, False, number): x for number, x in enumerate([-211.977, -197.110, -169.645], 1)},
    **{(1, False, number): x for number, x in enumerate([-191.78, -165.38, -161.85], 1)},
    (2, False, 3): -156.16,
}
"""log10 Z, by the number of planets, whether the prior is broad, and the data set."""
_HALLEY_STEPS = 2  # from Danby's start, and before one of Newton's


def cos_and_sin(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Within 1e-13, up to 4 radians. On a CPU, XLA's own take most of the likelihood's time."""
    quarter = angle / 4
    terms = [(-1) ** (n // 2) / math.factorial(n) for n in range(18)]
    cos, sin = (
        functools.reduce(lambda total, term: total * quarter**2 + term, terms[first::2][::-1])
        for first in (0, 1)
    )
    cos, sin = cos**2 - (quarter * sin) ** 2, 2 * cos * quarter * sin
    return cos**2 - sin**2, 2 * cos * sin


def _keplerian(times: np.ndarray, x: dict) -> jax.Array:
    e, w = x["e"][:, None], x["w"][:, None]
    turns = times[None] / x["P"][:, None] + x["M"][:, None] / (2 * np.pi)
    mean = 2 * np.pi * (turns - jnp.round(turns))
    anomaly = mean + 0.85 * e * jnp.sign(mean)
    for _ in range(_HALLEY_STEPS):
        cos, sin = cos_and_sin(anomaly)
        bend, slope = e * sin, 1 - e * cos
        miss = anomaly - bend - mean
        anomaly = jax.lax.stop_gradient(anomaly - miss / (slope - miss * bend / (2 * slope)))
    # A last Newton step carries the gradient, as the implicit function theorem gives it.
    cos, sin = cos_and_sin(anomaly)
    step = (mean + e * sin - anomaly) / (1 - e * cos)
    cos, sin = cos - step * sin, sin + step * cos
    cos, sin = (cos - e) / (1 - e * cos), jnp.sqrt(1 - e**2) * sin / (1 - e * cos)
    return x["K"] @ ((cos + e) * jnp.cos(w) - sin * jnp.sin(w))


def prior_of(windows: np.ndarray) -> dict:
    prior = {"C": stats.uniform(-1000, 2000), "J": stats.loguniform(1, 100, -1)}
    if len(ones := np.ones(len(windows))):
        turn = stats.uniform(0 * ones, 2 * np.pi)
        prior |= {"P": stats.loguniform(*windows.T), "K": stats.loguniform(1, 1000 * ones, -1)}
        prior |= {"e": stats.truncweibull_min(2, 0, 12.5**0.5, 0, 0.08**0.5 * ones)}
        prior |= {"w": turn, "M": turn}
    return prior


def from_cube(windows: np.ndarray, unit: jax.Array) -> dict:
    """The same prior's quantiles, which SciPy would take longer over than the likelihood does."""
    period, speed, e, w, mean = unit[2:].reshape(5, len(windows))
    return {
        "C": 2000 * unit[0] - 1000,
        "J": 100 ** unit[1] - 1,
        "P": windows[:, 0] * (windows[:, 1] / windows[:, 0]) ** period,
        "K": 1000**speed - 1,
        "e": jnp.sqrt(-0.08 * jnp.log1p(e * math.expm1(-12.5))),
        "w": 2 * np.pi * w,
        "M": 2 * np.pi * mean,
    }


def _likelihood(count: int, number: int) -> Callable[[dict], jax.Array]:
    times, speeds, errors = np.loadtxt(data_path(f"eprv3/rvs_{number:04}.txt")).T
    lags = times[:, None] - times
    noise = 3 * np.exp(-(np.sin(np.pi * lags / 20) ** 2 / 0.25 + lags**2 / 2500) / 2)
    variances, axes = np.linalg.eigh(noise + np.diag(errors**2))

    def log_likelihood(x: dict) -> jax.Array:
        misses = (speeds - x["C"] - (_keplerian(times, x) if count else 0)) @ axes
        return jax.scipy.stats.norm.logpdf(misses, 0, jnp.sqrt(variances + x["J"] ** 2)).sum()

    return log_likelihood


def problem(count: int, is_broad: bool, number: int) -> Problem:
    windows = np.tile([1.25, 1e4], (count, 1)) if is_broad else _windows(number)[:count]
    log_likelihood, transform = _likelihood(count, number), functools.partial(from_cube, windows)

    def sample(seed: int, **options: object) -> rj.Result:
        periodic = {"w": True, "M": True} if count else None
        return rj.sample(
            seed, log_likelihood, prior=prior_of(windows), periodic=periodic, **options
        )

    def answer() -> Answer:
        agreed = _AGREED.get((count, is_broad, number), math.nan) * math.log(10)
        return Answer(agreed, 0.02 * math.log(10) * bool(count))

    ones = np.ones(2 + 5 * count)
    is_angle = np.arange(len(ones)) >= 2 + 3 * count
    cube = Case(
        lambda u: log_likelihood(transform(u)), None, None, (0 * ones, ones), periodic=is_angle
    )
    return Problem(sample, answer, cube)


def _windows(number: int) -> np.ndarray:
    lines = data_path(f"eprv3/prior_bounds_{number:04}.txt").read_text().splitlines()
    return np.array([line.split(",")[2:] for line in lines if line.startswith("P")], float)
