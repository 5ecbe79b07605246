"""Densities in two dimensions, as the `Problem` that warm-up's stages take.

All of them go through one function, so that the tests of the stages share its compiled programs.
"""

import jax
import jax.numpy as jnp
import numpy as np

import raptor_jax as rj
from raptor_jax.base import streams
from raptor_jax.engine.binding import bind
from raptor_jax.engine.job import Job
from raptor_jax.engine.options import Options
from raptor_jax.fit.mixture.seeding import first_fit
from raptor_jax.fit.mixture.state import Components, Particles, first_steps
from raptor_jax.fit.search.starts import probe
from raptor_jax.fit.search.survey import Survey, search
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.target.inputs import read_domain
from raptor_jax.target.target import Target

KEY = streams.key_words(0)
MAX_MODES = 3
RING_RADIUS, RING_WIDTH = 4.0, 0.2
SHAPES = {
    "ring": lambda x: -(((jnp.hypot(*x) - RING_RADIUS) / RING_WIDTH) ** 2) / 2,
    # Thin up to 60 degrees and wide beyond, with a dip of one at 100 degrees.
    "arc": lambda x: (
        -(((jnp.hypot(*x) - 5) / jnp.where(jnp.arctan2(x[1], x[0]) < np.pi / 3, 0.1, 0.5)) ** 2) / 2
        - jnp.exp(-(((jnp.arctan2(x[1], x[0]) - np.radians(100)) / 0.1) ** 2))
    ),
    "quartic": lambda x: -jnp.sum(x**4),
    "ridge": lambda x: -((x[0] - x[1]) ** 2) / 2,
    "speck": lambda x: jnp.where(jnp.all(abs(x - 1.5) < 0.02), 0.0, -jnp.inf),
    "plateau": lambda x: 0 * x[0] - 1e4,
}


def logdensity_fn(x, shape, heights, means, whitening):
    def gaussians(x):
        whitened = jnp.einsum("kij,kj->ki", whitening, x[None] - means)
        return jax.nn.logsumexp(heights - (whitened**2).sum(1) / 2)

    return jax.lax.switch(shape, [gaussians, *SHAPES.values()], x)


def _problem(shape, weights, means, covariances):
    rows = np.resize(np.arange(len(weights)), MAX_MODES)
    whitening = np.linalg.inv(np.linalg.cholesky(covariances))
    heights = np.log(weights * np.linalg.det(whitening) / (2 * np.pi))
    heights = np.where(rows == np.arange(MAX_MODES), heights[rows], -1e30)
    args = np.int32(shape), heights, np.asarray(means, float)[rows], whitening[rows]
    domain = read_domain(np.zeros(2), None, None, None)
    job = Job.of(0, Target.of(logdensity_fn, domain, args), Options())
    return bind(job, lambda _, program, inputs: jax.device_get(program(*inputs)), True)


def mixture_of(weights, means, scales=1.0):
    """`scales` are deviations, one for all or one for each, or else covariances."""
    if np.ndim(scales) < 3:
        scales = np.broadcast_to(scales, len(weights))[:, None, None] ** 2 * np.eye(2)
    return rj.Mixture(np.array(weights, float), np.array(means, float), np.array(scales, float))


def gaussians(mixture):
    """The integral is the sum of the weights."""
    return _problem(0, *mixture)


def shaped(name):
    return _problem(1 + list(SHAPES).index(name), *mixture_of([1], [[0, 0]]))


def draws_from(mixture, count, seed=0):
    """Exact draws, of shape (2, count)."""
    rng, (weights, means, covariances) = np.random.default_rng(seed), mixture
    labels = rng.choice(len(weights), count, p=weights / weights.sum())
    noise = np.linalg.cholesky(covariances)[labels] @ rng.normal(size=(count, 2, 1))
    return (means[labels] + noise[:, :, 0]).T


def student(mixture, freedom=6.0):
    return StudentMixture.of(mixture, np.float64(freedom), None)


def fit_of(problem, mixture, points):
    """A fit at the full density, with these components and particles."""
    fit = first_fit(problem, probe(problem, KEY))
    return fit._replace(
        components=Components(*mixture, first_steps(problem, len(mixture.weights))),
        particles=Particles(points.T, problem.values(points)[0]),
        tempering=fit.tempering._replace(beta=np.float64(1)),
    )


def surveyed(problem, known, seeds):
    return search(problem, KEY, known, Survey.of(problem), seeds)
