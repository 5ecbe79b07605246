"""Finding a hierarchy's hubs and the order of its leaves, from the density's gradients alone.

The hubs are the Hessian's dense rows. It is read a few columns at a time, and only some figures of
each column are kept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.method.density import GRADIENT_CALLS, Density, either
from raptor_jax.method.laplace import Layer
from raptor_jax.method.loops import in_turn, repeat_while

_MOST_HUBS = 16  # they move without a gradient, and q must learn their shape from points
_COLUMNS = 63  # at once, beside the point itself
_DENSEST = 0.75  # of the most couplings: rows with fewer wait, since they may be left with none
_NOISE, _ROUNDING = 1e-6, 64  # a smaller partial correlation, or one of so few floats, is none
_STRONG = 0.1  # a squared partial correlation that is worth a place in the band, among many others
_CROWDED_COLOURS = 4  # if couplings are left over: then fewer of them fall on each difference


class _Columns(NamedTuple):
    """Of each coordinate, among the leaves."""

    curvature: Float[Array, " d"]
    degree: Int[Array, " d"]
    neighbours: Int[Array, "d 2"]
    """Its two strongest couplings, or else itself."""


def most_hubs(dimension: int) -> int:
    """The leaves must outnumber them."""
    return min(_MOST_HUBS, (dimension - 1) // 2)


def propose(
    density: Density, key: Array, old: Layer, point: Array, anchor: Array, deviations: Array
) -> tuple[Layer, Array]:
    """A layer from the Hessian at `point`, with no colours if it has no hubs; and the calls.

    It keeps the `old` one's hubs and couplings, which may be too weak to show at this point.
    """
    d, index = len(point), np.arange(len(point), dtype=np.int32)

    def choose(carry: tuple) -> tuple:
        """The first pass only finds each coordinate's deviation when the others are held."""
        number, _, is_leaf, scales, _ = carry
        found = _read(density, point, is_leaf, scales)
        degrees = jnp.where(is_leaf & (found.degree > 2), found.degree, 0)
        is_hub = (degrees > 0) & (degrees >= _DENSEST * degrees.max()) & (number > 0)
        is_hub &= jnp.cumsum(is_hub) + (~is_leaf).sum() <= _MOST_HUBS
        scales *= lax.rsqrt(jnp.where(found.curvature > 0, found.curvature, 1))
        goes_on = is_hub.any() | (number == 0)
        return number + 1, goes_on, is_leaf & ~is_hub, jnp.minimum(scales, deviations), found

    is_leaf = ~old.is_hub & (deviations > 0)
    is_leaf &= True if density.periods is None else density.periods == 0
    blank = _Columns(point, index, np.stack([index] * 2, 1))
    start = np.int32(0), jnp.array(True), is_leaf, deviations / 10, blank
    num_passes, _, is_leaf, _, found = repeat_while(lambda carry: carry[1], choose, start)

    is_mutual = (found.neighbours[found.neighbours] == index[:, None, None]).any(2)
    links = jnp.where(is_mutual, found.neighbours, index[:, None])
    order = jnp.argsort(_lowest_linked(links), stable=True).astype(np.int32)
    is_coupled = (links[order] == jnp.roll(order, -1)[:, None]).any(1) & (index < d - 1)
    longest = (index - lax.cummax(jnp.where(jnp.roll(is_coupled, 1), 0, index))).max() + 1
    num_left = jnp.where(is_leaf, found.degree, 0).sum() - 2 * is_coupled.sum()
    colours = jnp.where(num_left > 0, _CROWDED_COLOURS, jnp.minimum(longest, 3))
    has_hubs = ~is_leaf.all() & ((~is_leaf).sum() <= most_hubs(d))
    signs = jnp.sign(streams.uniform(key, (d,), density.dtype) - 0.5)
    widths = signs * deviations * is_leaf
    colours, levels = (colours * has_hubs).astype(np.int32), 32 - lax.clz(longest - 1)
    new = Layer(
        order, jnp.argsort(order).astype(np.int32), is_coupled, anchor, widths, colours, levels
    )
    is_less = (is_leaf == old.is_leaf).all() & (is_coupled.sum() < old.is_coupled.sum())
    calls = num_passes * (GRADIENT_CALLS * -(-d // _COLUMNS) * (min(d, _COLUMNS) + 1))
    return either(is_less, old._replace(anchor=anchor, widths=widths), new), calls


def _read(density: Density, point: Array, is_leaf: Array, scales: Array) -> _Columns:
    """In units of the `scales`."""
    assert density.gradients is not None
    gradients, d, width = density.gradients, len(point), min(len(point), _COLUMNS)

    def some(columns: Array) -> _Columns:
        is_own = np.arange(d)[:, None] == jnp.append(columns, -1)[None]
        slopes = scales[:, None] * gradients(point[:, None] + is_own * scales[:, None])[1]
        falls, is_own = jnp.nan_to_num(slopes[:, -1:] - slopes[:, :-1]), is_own[:, :-1]
        noise = _NOISE + _ROUNDING * float(np.finfo(point.dtype).eps) * abs(slopes[:, -1:])
        squares = jnp.where(is_leaf[:, None] & ~is_own & (abs(falls) > noise), falls**2, 0)
        degree, (largest, rows) = (squares > 0).sum(0, dtype=np.int32), lax.top_k(squares.T, 2)
        is_link = (largest > _STRONG * (degree > 2)[:, None]) & is_leaf[columns % d, None]
        return _Columns((falls * is_own).sum(0), degree, jnp.where(is_link, rows, columns[:, None]))

    pieces = np.arange(-(-d // width) * width, dtype=np.int32).reshape(-1, width)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:d], in_turn(some, pieces))


def _lowest_linked(links: Int[Array, "d 2"]) -> Int[Array, " d"]:
    """Names each connected set by its first coordinate."""

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        names = jnp.minimum(carry[0], carry[0][links].min(1))
        return names[names], (names != carry[0]).any()

    start = jnp.arange(len(links), dtype=np.int32), jnp.array(True)
    return lax.while_loop(lambda carry: carry[1], spread, start)[0]
