"""The method's inputs, built by hand."""

import jax
import jax.numpy as jnp
import numpy as np

from raptor_jax.method.components import Components, Shape
from raptor_jax.method.density import Density
from raptor_jax.method.laplace import Layer
from raptor_jax.method.sizes import Sizes
from raptor_jax.method.tables import KNOTS, Tables
from raptor_jax.target.inputs import read_domain

KEY = np.array([0, 1], np.uint32)
DEFAULTS = {"num_chains": 128, "thin": 1, "num_components": None, "effort": 1.0}


def density_of(function, dimension, has_gradient=True, is_wide=False, **options):
    domain = read_domain(np.zeros(dimension, np.float32), None, None, None, None)
    return Density(
        lambda x: (jax.vmap(function, 1)(x), None),
        jax.vmap(jax.value_and_grad(function), 1, (0, 1)) if has_gradient else None,
        domain.space,
        jax.tree.map(jnp.asarray, domain.hints),
        Sizes.of(dimension, 0, is_wide, **DEFAULTS | options),
    )


def random_components(rng, weights, dimension, rank, spread=0.3):
    """`spread` is how far they are from a standard normal."""
    count = len(weights)
    shapes = Shape(
        spread * rng.normal(size=(count, dimension)),
        np.exp(spread * rng.normal(size=(count, dimension))),
        np.linalg.qr(rng.normal(size=(count, dimension, rank)))[0],
        np.exp(spread * rng.normal(size=(count, rank))),
    )
    return Components.of(*jax.tree.map(jnp.float32, (np.array(weights), shapes)))


def with_random_tables(rng, q):
    """Every other component gets lumpy ones."""
    count, dimension = q.shapes.centre.shape
    middles, widths = np.float32(rng.uniform([[[-1]], [[0.2]]], 1, (2, count, dimension)))
    logs = np.sin(3 * KNOTS + rng.normal(size=(count, dimension, 1))) - KNOTS**2 / 4
    tables = jax.vmap(Tables.of)(middles, widths / 2, np.float32(logs))[0]
    tables = tables._replace(is_used=jnp.arange(count) % 2 == 0)
    return q._replace(shapes=q.shapes._replace(tables=jax.tree.map(jnp.asarray, tables)))


def funnel(x):
    """Normalised. The first coordinate is a standard normal, and the log variance of the rest."""
    terms = jax.scipy.stats.norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2))
    return jax.scipy.stats.norm.logpdf(x[0]) + terms.sum()


def funnel_draws(rng, dimension, count):
    z = rng.normal(size=(dimension, count))
    return np.float32(np.vstack([z[:1], z[1:] * np.exp(z[:1] / 2)]))


def false_layer():
    """For a funnel in five dimensions: the wrong hub, and couplings that are not there."""
    return Layer(
        order=jnp.array([4, 2, 3, 0, 1], np.int32),
        places=jnp.array([3, 4, 1, 2, 0], np.int32),
        is_coupled=jnp.array([False, True, False, False, False]),
        anchor=jnp.array([0.3, 0.8, -0.5, 0.4, 0], np.float32),
        widths=jnp.array([0.5, -1, 0.7, 1, 0], np.float32),
        num_colours=jnp.int32(2),
        num_levels=jnp.int32(1),
    )
