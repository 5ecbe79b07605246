"""The first q, and the first places of the chains."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, normalize, softmax, take, tiny
from raptor_jax.method.chains import Chains, pick
from raptor_jax.method.components import Components, Frames, Shape
from raptor_jax.method.density import Density
from raptor_jax.method.starts import Probe


def seeded(
    density: Density, key: Array, probe: Probe, peaks: Shape, log_masses: Array
) -> tuple[Components, Chains]:
    """A component for each peak, and a broad one, since a funnel is highest where it has no mass.

    The broad one has half the weight, unless the peaks take every slot. It is no wider than Stan's
    starts, however vague the prior, and its chains begin all over it.
    """
    sizes, dtype = density.sizes, density.dtype
    broad = Shape.upright(density.hints.centre, jnp.minimum(density.units, 1), sizes.rank)
    broad = broad.untabled(peaks.tables and take(peaks.tables, 0))
    shapes = jax.tree.map(lambda one, others: jnp.concatenate([one[None], others]), broad, peaks)
    masses = softmax(log_masses)
    weights, rows = lax.top_k(jnp.insert(masses, 0, tiny(masses)), sizes.slots)
    q = Components.of(normalize(jnp.where(rows == 0, 1, weights)), take(shapes, rows))

    places = np.arange(sizes.chains)
    labels = pick(q.shares[:, None], ((places + 0.5) / sizes.chains).astype(dtype))
    frames = Frames.of(q.shapes, labels)
    near = frames.placed(streams.normal(key, frames.centre.shape, dtype), density.periods)[0]
    is_inside = jnp.isfinite(density.values(near)[0])[None]
    ordinary = jnp.where(is_inside, near, probe.points[:, places % (sizes.climbs // 4)])
    y = jnp.where((rows[labels] == 0)[None], ordinary, frames.centre)
    return q, Chains.at(density, y, labels)
