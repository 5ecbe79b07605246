"""Even points from q."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import (
    Array,
)
from raptor_jax.method import laplace
from raptor_jax.method.chains import pick
from raptor_jax.method.components import (
    Components,
    Frames,
    drawn,
    log_mixture,
)
from raptor_jax.method.density import Density, Points, Sample, Tally
from raptor_jax.method.laplace import Layer
from raptor_jax.method.sizes import BLOCK
from raptor_jax.space.starts import sobol_words

_EVEN_AXES = 32  # in more, Sobol' points are no more even than independent ones
_CURVE_BITS = 16  # of a point's place within its component: more cells than it has points


def even_points(
    density: Density,
    layer: Layer,
    q: Components,
    votes: Array,
    key: Array,
    tally: Tally,
    is_frozen: Array,
) -> tuple[Sample, Array, Tally]:
    """Each component's share, from a randomised Sobol' sequence of its own.

    Also returns their places along a curve that fills each component in turn.
    """
    d, count, keys = density.sizes.dimension, density.sizes.points // BLOCK, streams.split(key, 2)
    offset = streams.uniform(keys[0], (1,), density.dtype)
    labels = pick(q.shares[:, None], (np.arange(count, dtype=density.dtype) + offset) / count)
    blocks = jnp.arange(count, dtype=np.int32)
    places = blocks - (labels[None] < labels[:, None]).sum(1, dtype=np.int32)

    axes = np.arange(d + 1, dtype=np.uint32)[None, :, None]
    table = sobol_words(density.sizes.points, min(d + 1, _EVEN_AXES)).reshape(count, BLOCK, -1)
    words = jnp.asarray(table)[places].transpose(1, 2, 0)[:, axes.ravel() % _EVEN_AXES]
    owners = labels.astype(np.uint32)[None, None]
    if d >= _EVEN_AXES:
        own = np.arange(BLOCK * count, dtype=np.uint32).reshape(BLOCK, 1, count)
        owners = jnp.where(axes < _EVEN_AXES, owners, own)
    shifts = streams.threefry((keys[1, 0], keys[1, 1]), *jnp.broadcast_arrays(owners, axes))
    high, low = words ^ shifts[0], words ^ shifts[1]
    uniforms = streams.to_uniform((high, low), density.dtype)
    each = functools.partial(drawn, q.shapes, labels)
    z = jax.vmap(each)(uniforms[:, 1:], streams.to_normal(uniforms))

    frames = Frames.of(q.shapes, labels)
    y, is_inside = jax.vmap(lambda z: frames.placed(z, density.periods), out_axes=-1)(z)
    y = y.reshape(d, -1)
    x, log_volume = laplace.lifted(density, layer, y)
    value, aux = density.weights(x, streams.fold(key, 0))
    points = Points(x, y, jnp.where(is_inside.reshape(-1), value, -np.inf), log_volume, aux)
    tally = tally.spending(density.sizes.points * (1 + layer.calls))
    tally = tally.noting(points, z.transpose(1, 2, 0).reshape(d, -1), is_frozen)
    log_q, regions = log_mixture(density, points.y, q.shapes, jnp.log(q.shares), votes)
    labels = jnp.repeat(labels, BLOCK)
    cells = high[:, 1:].transpose(1, 2, 0).reshape(d, -1)
    curve = labels.astype(np.uint32)
    for bit in range(_CURVE_BITS):  # Morton's curve
        curve = 2 * curve + (cells[bit % d] >> (31 - bit // d) & 1)
    return Sample(points, labels, regions, log_q, labels < 0), curve, tally
