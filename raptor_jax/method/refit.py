"""The M-step of EM, on a round's weighted points. Nothing here calls the density."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import (
    Array,
    divide,
    finite_or_lowest,
    logsumexp,
    normalize,
    one_hot,
    softmax,
    tiny,
)
from raptor_jax.method.components import (
    Components,
    Frames,
    Shape,
    freedom,
    log_mixture,
    log_term,
    over_slots,
)
from raptor_jax.method.density import Density, either
from raptor_jax.method.laplace import Layer
from raptor_jax.method.pooling import Pool

_EM_STEPS = 2  # in a round: new points help more than further steps on the same ones
_LEAST_VARIANCE = 0.01  # of the last: one step must not collapse a component onto a few points
_PRIOR_DRAWS = 4.0  # a component's last shape counts as so many draws
_DOUBT = 1.25  # times the noise, which is itself an estimate: chance must seldom pass for a change


def refit(
    density: Density,
    key: Array,
    q: Components,
    pool: Pool,
    leads: Float[Array, "K d r"],
    is_leaf: Array,
) -> Components:
    """`leads` suggest new directions to components that are not dense.

    One with tables keeps its shape. No direction mixes leaves with hubs, so that either can move
    while the others are held.
    """
    sizes, y, is_used = density.sizes, pool.points.y, q.weights > 0
    # A chain's draws are alike, so they all go to the same half.
    signs = jnp.sign(streams.uniform(key, (sizes.points + sizes.chains,), density.dtype) - 0.5)
    even, held = jnp.split(signs, [sizes.points])
    signs = jnp.append(even, jnp.resize(held, y.shape[1] - sizes.points))

    def em_step(_: Array, old: tuple[Array, Shape]) -> tuple[Array, Shape]:
        log_weights, shapes = jnp.log(old[0]), old[1]
        logs = pool.log_weights - log_mixture(density, y, shapes, log_weights)[0]

        def fitted(shape: Shape, log_weight: Array, leads: Array) -> tuple[Array, Shape]:
            z = shape.whitened(y, density.periods)
            squares = (z**2).sum(0)
            own = finite_or_lowest(logs + log_term(density, y, shape, log_weight))
            weights = normalize(softmax(own) / (freedom(len(y)) + jnp.nan_to_num(squares)))
            new = _fitted(
                density, shape, jnp.where(weights[None] > 0, z, 0), weights, signs, leads, is_leaf
            )
            mass, new = jnp.exp(logsumexp(own)), new._replace(tables=shape.tables)
            return mass.clip(tiny(mass), 1), either(new.is_sound & ~shape.is_tabled, new, shape)

        weights, shapes = over_slots(density, is_used, fitted, (shapes, log_weights, leads), old)
        return jnp.where(is_used, weights, 0), shapes

    return Components.of(*lax.fori_loop(0, _EM_STEPS, em_step, (q.weights, q.shapes)))


def leads_of(
    density: Density, key: Array, layer: Layer, q: Components, labels: Array, excess: Array
) -> Float[Array, "K d r"]:
    """New directions for each component: any hubs' axes, and random sums of its chains' `excess`.

    Those slopes of log p / q point where it is wrong. A dense component needs none.
    """
    (size, d, rank), frames = q.shapes.directions.shape, Frames.of(q.shapes, labels)
    if rank == d:
        return jnp.zeros((size, d, 0), density.dtype)
    normals = streams.normal(key, (len(labels), rank), density.dtype)
    own = one_hot(labels, size, density.dtype)[:, :, None] * normals[None]
    sums = jnp.einsum("dn,knr->kdr", frames.stretched(frames.scales * excess, 1), own)
    axes = layer.is_hub[:, None] & (jnp.cumsum(layer.is_hub)[:, None] - 1 == np.arange(rank)[None])
    return jnp.where(axes.any(0)[None, None], axes[None].astype(sums.dtype), sums)


def _fitted(
    density: Density,
    shape: Shape,
    z: Array,
    weights: Array,
    signs: Array,
    leads: Array,
    is_leaf: Array,
) -> Shape:
    """One step of EM for a t. It goes only as far as two random halves of the points agree."""
    d = len(z)
    halves = jnp.stack([weights, weights * signs], 1)
    even, held = jnp.split(weights, [density.sizes.points])
    by_chain = held.reshape(-1, density.sizes.chains).sum(0)
    trusted = functools.partial(_shrunk, weights @ weights, even @ even + by_chain @ by_chain)
    mean, gap = (z @ halves).T
    shift, z = trusted(mean, gap), z - mean[:, None]
    variances, gap = (z**2 @ halves).T
    change = trusted(variances + (mean - shift) ** 2 - 1, gap - halves[:, 1].sum())
    gains, basis = jnp.sqrt(jnp.maximum(1 + change, _LEAST_VARIANCE)), shape.basis(leads)
    z = divide(z, jnp.sqrt(variances)[:, None])
    z = z if basis.shape[1] == d else basis.T @ z
    identity = jnp.eye(len(z), dtype=z.dtype)
    whole, gap = ((z * half[None]) @ z.T for half in halves.T)
    kinds = is_leaf.astype(z.dtype) @ basis**2 > 0.5
    is_fitted = (kinds[:, None] == kinds[None]) & ((len(z) < d) | (identity == 0))
    both = whole - identity, gap - identity * halves[:, 1].sum()
    change = trusted(*(jnp.where(is_fitted, x, 0) for x in both))
    eigenvalues, turn = jnp.linalg.eigh(identity + change)
    root = (turn * jnp.sqrt(jnp.maximum(eigenvalues, _LEAST_VARIANCE))[None]) @ turn.T
    return shape.reshaped(shift, gains, basis, root)


def _shrunk(least_noise: Array, rarity: Array, change: Array, gap: Array) -> Array:
    """As by James and Stein. The `gap` between the halves has the change's noise.

    `rarity` is one over the number of independent points: few can agree by chance.
    """
    clear = 4 * (1 + math.log(change.size))  # times the noise: chance gives none so large
    # A few entries may be far off, such as the hubs', and must not speak for the rest.
    noise = jnp.maximum((gap**2).mean(), least_noise)
    noise = jnp.maximum(jnp.minimum(gap**2, clear * noise).mean(), least_noise)
    usual = jnp.where(change**2 < clear * noise, change**2, noise).mean()
    together, alone = (
        divide(_DOUBT * noise, usual),
        divide(jnp.maximum(clear * noise, gap**2), change**2),
    )
    return change * jnp.maximum(1 - jnp.minimum(together, alone), 0) / (1 + _PRIOR_DRAWS * rarity)
