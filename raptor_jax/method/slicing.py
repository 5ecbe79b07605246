"""Tables for the peaks about which the density is a product, from slices along their axes.

A Gaussian's misfit adds up over the dimensions, and no list of components can hold every
combination of many wells. One component with a table for each axis follows both.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, finite_or_lowest, take
from raptor_jax.method.components import Shape
from raptor_jax.method.curvature import Peak
from raptor_jax.method.density import Density, either
from raptor_jax.method.loops import in_turn, only_if, repeat, repeat_while
from raptor_jax.method.search import UNSEEN
from raptor_jax.method.tables import KNOTS, NUM_KNOTS, REACH, Tables

_LEAST_DIMENSION = 8  # in fewer, more components do as well
_TRIALS = 64  # draws that tell whether the density is a product
_ROUGH = 0.3  # the variance of log p / q under a peak's Gaussian: a t with less serves as well
_COUPLED, _MOST_COUPLING = 0.25, 2.0  # the share of that which interactions may leave, and the most
_MANY = 16  # peaks, which may then be combinations of wells
_FIRST_WIDTH = 8.0  # deviations: the first slices reach 200, and see a well that is 50 away
_CORE, _EDGE = 4.0, 10.0  # falls of a slice's log density, which set its middle and its reach
_AXES = 8  # sliced at once


def with_tables(
    density: Density, key: Array, peaks: Peak, log_masses: Array
) -> tuple[Shape, Array, Array]:
    """The peaks' shapes, their log masses and the calls made. One that a table covers has no mass.

    They are tried from the heaviest down, until one is no product.
    """
    shapes, zero = peaks.shape, jnp.zeros((), density.dtype)
    if density.sizes.dimension < _LEAST_DIMENSION:
        return shapes, log_masses, zero

    def try_next(carry: tuple) -> tuple:
        is_waiting, tables, log_masses, calls = carry
        slot = jnp.where(is_waiting, log_masses, -np.inf).argmax()
        peak = take(peaks, slot)
        misfit, coupling = _roughness(density, key, peak)
        is_product = coupling < jnp.minimum(_COUPLED * (misfit + _ROUGH), _MOST_COUPLING)
        may_have_wells = (is_waiting.sum() >= _MANY) & (slot == log_masses.argmax())

        def tabled(_: tuple) -> tuple:
            own, log_mass = _sliced(density, peak.shape)
            new = jax.tree.map(lambda rows, row: rows.at[slot].set(row), tables, own)
            z = peak.shape.whitened(shapes.centre.T, density.periods)
            log_q = new.log_density(jnp.full(len(log_masses), slot), z) - peak.shape.log_volume
            is_covered = is_waiting & ~new.is_used & (peaks.height - log_mass - log_q < UNSEEN)
            masses = jnp.where(is_covered, -np.inf, log_masses).at[slot].set(log_mass)
            # A table cannot be refitted, so it is kept only if it has something to follow.
            kept = either((misfit > _ROUGH) | is_covered.any(), (new, masses), (tables, log_masses))
            return *kept, calls + 2 * (NUM_KNOTS + 1) * len(z)

        is_wanted = is_product & ((misfit > _ROUGH) | may_have_wells)
        tables, log_masses, calls = only_if(is_wanted, tabled, carry[1:])
        is_waiting = is_waiting.at[slot].set(False) & is_product & (log_masses > -np.inf)
        return is_waiting, tables, log_masses, calls + 3 * _TRIALS

    start = log_masses > -np.inf, Tables.unused(shapes.centre), log_masses, zero
    _, tables, log_masses, calls = repeat_while(lambda carry: carry[0].any(), try_next, start)
    return shapes._replace(tables=tables), log_masses, calls


def _heights(density: Density, shape: Shape, z: Float[Array, "d n"]) -> Float[Array, " n"]:
    offsets = shape.offsets(z)
    values = finite_or_lowest(density.values(shape.centre[:, None] + offsets)[0])
    if density.periods is None:
        return values
    reach = jnp.where(density.periods > 0, density.periods / 2, np.inf)[:, None]
    return jnp.where((abs(offsets) < reach).all(0), values, -np.inf)


def _roughness(density: Density, key: Array, peak: Peak) -> tuple[Array, Array]:
    """The variance of log p / q under the peak's Gaussian, and what tables would leave of it.

    A product's height at a point is the sum of those at any two parts of it. Parting the axes at
    random shows half of their interactions.
    """
    z, sides = streams.normal(key, (2, density.sizes.dimension, _TRIALS), density.dtype)
    points = jnp.hstack([z, z * (sides > 0), z * (sides <= 0)])
    whole, one, other = (_heights(density, peak.shape, points) - peak.height).reshape(3, -1)
    return (whole + (z**2).sum(0) / 2).var(), 2 * ((whole - one - other) ** 2).mean()


def _sliced(density: Density, shape: Shape) -> tuple[Tables, Array]:
    """With the log mass. A first, wide set of slices says where the second is to go."""
    d, knots = len(shape.centre), KNOTS.astype(density.dtype)[None]
    pieces = np.arange(-(-d // _AXES) * _AXES, dtype=np.int32).reshape(-1, _AXES) % d

    def slice_all(_: Array, carry: tuple) -> tuple:
        (base, middles, widths), *_ = carry
        places = middles[:, None] + widths[:, None] * np.sinh(knots)

        def along(axes: Array) -> Array:
            is_own = np.arange(d)[:, None, None] == axes[None, :, None]
            z = jnp.where(
                is_own, jnp.hstack([places, base[:, None]])[axes][None], base[:, None, None]
            )
            return _heights(density, shape, z.reshape(d, -1)).reshape(_AXES, -1)

        heights = in_turn(along, pieces).reshape(-1, NUM_KNOTS + 1)[:d]
        rises = heights[:, :-1] - heights[:, -1:]
        logs = rises + jnp.log(widths[:, None] * np.cosh(knots))
        tables, log_masses = Tables.of(middles, widths, logs)

        falls = logs.max(1, keepdims=True) - logs
        core = [jnp.where(falls < _CORE, sign * places, -np.inf).max(1) for sign in (1, -1)]
        middles = (core[0] - core[1]) / 2
        is_beside = jnp.minimum(jnp.roll(falls, 1, 1), jnp.roll(falls, -1, 1)) < _EDGE
        reach = jnp.where(is_beside, abs(places - middles[:, None]), 0).max(1)
        tops = jnp.take_along_axis(places, rises.argmax(1)[:, None], 1)[:, 0]
        onward = jnp.where(abs(tops) > 1, tops, 0), middles, reach / float(np.sinh(REACH))
        return onward, tables, heights[0, -1] + shape.log_volume + log_masses.sum()

    zeros = jnp.zeros_like(shape.centre)
    start = (zeros, zeros, zeros + _FIRST_WIDTH), take(Tables.unused(zeros[None]), 0), zeros[0]
    return repeat(2, slice_all, start)[1:]
