"""The factor models of Lopes and West (2004)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from benchmarks.posteriors import data_path
from benchmarks.structure.problem import Answer, Problem
from raptor_jax.interop.numpyro import sample_model

_FACTORS = {1: (-1014.271, 0.005), 2: (-903.213, 0.005), 3: (-905.357, 0.005)}
"""One: Gronau, Singmann and Wagenmakers (2020). Two: importance sampling of both modes.
Three: ten runs of SMC from the prior, with 4,000 particles and Hamiltonian moves at 500 stages."""


def problem(size: int, has_free_signs: bool) -> Problem:
    data = np.loadtxt(data_path("exchange_rates.txt"))
    (count, width), scatter = data.shape, data.T @ data
    lower = np.tril_indices(width, -1, size)

    def model() -> None:
        kind = dist.Normal() if has_free_signs else dist.HalfNormal()
        diagonal = numpyro.sample("diagonal", kind.expand([size]))
        below = numpyro.sample("below", dist.Normal().expand([len(lower[0])]))
        noise = numpyro.sample("noise", dist.InverseGamma(1.1, 0.05).expand([width]))
        loadings = (jnp.eye(width, size) * diagonal[None]).at[lower].set(below)
        root = jnp.linalg.cholesky(loadings @ loadings.T + jnp.diag(noise))
        misfit = jnp.trace(jax.scipy.linalg.cho_solve((root, True), scatter))
        constant = width / 2 * math.log(2 * math.pi)
        numpyro.factor("y", -misfit / 2 - count * (jnp.log(jnp.diag(root)).sum() + constant))

    return Problem(
        lambda seed, **options: sample_model(seed, model, **options),
        lambda: Answer(*_FACTORS[size]),
    )
