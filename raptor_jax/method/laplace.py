"""The layer that all components share, which straightens a hierarchy.

A few coordinates are hubs, and the rest are leaves. Given the hubs, one Newton step from an anchor
gives the leaves a mean and a precision P, whatever the priors and the parametrisation
(Osmundsen, Kleppe and Liesenfeld, 2021). The components then see the leaves whitened:

    x = anchor + P^-1 gradient + P^-1/2 y

P is tridiagonal in some order of the leaves, and comes from differences of a few gradients, each
of which moves all the leaves of one colour. Any P and any step give a valid change of variables.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from raptor_jax.base.backend import Array
from raptor_jax.method import tridiagonal
from raptor_jax.method.density import GRADIENT_CALLS, Density, Points
from raptor_jax.method.loops import only_if, repeat
from raptor_jax.method.tridiagonal import Factor

_FEW_FLOATS = 4  # in a leaf's deviation: with fewer, its density is mostly rounding
_LEAST_DIMENSION = 4  # in fewer, a few components follow a funnel


class Layer(NamedTuple):
    """With no colours it is the identity.

    Attributes:
        order: the coordinates, with coupled leaves side by side.
        places: of each coordinate in that order.
        is_coupled: whether each in that order is coupled to the next.
        widths: how far a leaf is moved for its differences, with a random sign; zero for a hub.
    """

    order: Int[Array, " d"]
    places: Int[Array, " d"]
    is_coupled: Bool[Array, " d"]
    anchor: Float[Array, " d"]
    widths: Float[Array, " d"]
    num_colours: Array
    num_levels: Array

    @classmethod
    def identity(cls, like: Float[Array, " d"]) -> "Layer":
        zeros, none = jnp.zeros_like(like), jnp.zeros((), np.int32)
        order = jnp.arange(len(like), dtype=np.int32)
        return cls(order, order, zeros > 0, zeros, zeros, none, none)

    @property
    def is_leaf(self) -> Bool[Array, " d"]:
        return self.widths != 0

    @property
    def is_on(self) -> Array:
        return self.num_colours > 0

    @property
    def is_hub(self) -> Bool[Array, " d"]:
        return self.is_on & ~self.is_leaf

    @property
    def calls(self) -> Array:
        """That it adds to each point."""
        return GRADIENT_CALLS * (self.num_colours + self.is_on)


class Newton(NamedTuple):
    """P's factor and the gradient at the anchor, which depend on the hubs alone.

    They are in the layer's order, and in units of its widths. A hub's row is the identity's.
    """

    pivots: Float[Array, "d n"]
    left: Float[Array, "d n"]
    right: Float[Array, "d n"]
    gradient: Float[Array, "d n"]

    def factor(self, layer: Layer) -> Factor:
        return Factor(*self[:3], layer.num_levels)


def may_have_layer(density: Density) -> bool:
    return density.gradients is not None and density.sizes.dimension >= _LEAST_DIMENSION


def blank(density: Density, like: Float[Array, "d n"]) -> Newton | None:
    return Newton(*[jnp.ones_like(like)] * 4) if may_have_layer(density) else None


def newton_at(
    density: Density, layer: Layer, y: Array, old: Newton | None, have_hubs_moved: Array
) -> Newton | None:
    return old and only_if(layer.is_on & have_hubs_moved, lambda _: _newton(density, layer, y), old)


def evaluate(density: Density, layer: Layer, y: Float[Array, "d n"]) -> Points:
    """The density at the images of y."""
    x, log_volume = lifted(density, layer, y)
    value, aux = density.values(x)
    return Points(x, y, value, log_volume, aux)


def lifted(density: Density, layer: Layer, y: Float[Array, "d n"]) -> tuple[Array, Array]:
    """The images of y, and the logs of their volumes."""
    plain = y, jnp.zeros_like(y[0])
    if not may_have_layer(density):
        return plain
    return only_if(layer.is_on, lambda _: _lift(layer, y, _newton(density, layer, y)), plain)


def with_slopes(
    density: Density, layer: Layer, y: Float[Array, "d n"], newton: Newton | None
) -> tuple[Points, Array]:
    """As `evaluate`, with the slopes of the heights by y.

    A slope that is not known is NaN. A hub's would take third derivatives.
    """
    if density.gradients is None:
        return evaluate(density, layer, y), np.nan * y
    x, log_volume = y, jnp.zeros_like(y[0])
    if newton is not None:
        x, log_volume = only_if(layer.is_on, lambda _: _lift(layer, y, newton), (x, log_volume))
    value, slopes = density.gradients(x)

    def whiten(slopes: Array) -> Array:
        assert newton is not None
        moved = (layer.widths[:, None] * jnp.nan_to_num(slopes))[layer.order]
        moved = newton.factor(layer).forward(moved) / jnp.sqrt(newton.pivots)
        return jnp.where(layer.is_leaf[:, None], moved[layer.places], np.nan)

    slopes = slopes if newton is None else only_if(layer.is_on, whiten, slopes)
    return Points(x, y, value, log_volume), slopes


def _lift(layer: Layer, y: Float[Array, "d n"], newton: Newton) -> tuple[Array, Array]:
    factor, roots = newton.factor(layer), jnp.sqrt(newton.pivots)
    steps = factor.backward((factor.forward(newton.gradient) / roots + y[layer.order]) / roots)
    leaves = layer.anchor[:, None] + layer.widths[:, None] * steps[layer.places]
    x = jnp.where(layer.is_leaf[:, None], leaves, y)
    return x, _log_volume(layer, factor, x)


def lowered(density: Density, layer: Layer, points: Points) -> tuple[Points, Array]:
    """The same x, with the y and the volume that they have under this layer.

    Also returns each one's misfit, from 0 if the leaves' slopes are a standard normal's, to 2.
    """
    assert density.gradients is not None
    newton = _newton(density, layer, points.x)
    factor, gradient = newton.factor(layer), newton.gradient
    widths, roots = jnp.where(layer.is_leaf, layer.widths, np.inf), jnp.sqrt(factor.pivots)
    steps = ((points.x - layer.anchor[:, None]) / widths[:, None])[layer.order]
    leaves = roots * (steps + factor.beside(steps)) - factor.forward(gradient) / roots
    y = jnp.where(layer.is_leaf[:, None], leaves[layer.places], points.x)
    slopes = (
        factor.forward((layer.widths[:, None] * density.gradients(points.x)[1])[layer.order])
        / roots
    )
    misfits = ((slopes + leaves) ** 2).sum(0) / (slopes**2 + leaves**2).sum(0)
    return points._replace(y=y, log_volume=_log_volume(layer, factor, points.x)), jnp.nan_to_num(
        misfits, nan=1
    )


def _log_volume(layer: Layer, factor: Factor, x: Array) -> Array:
    """Minus infinity so far down a neck that the leaves round to their means, at any height."""
    widths = jnp.where(layer.is_leaf, abs(layer.widths), 1)[layer.order, None]
    deviations = widths * lax.rsqrt(factor.pivots)
    sizes = jnp.where(layer.is_leaf[:, None], abs(x) + abs(layer.anchor)[:, None], 0)[layer.order]
    is_resolved = deviations > _FEW_FLOATS * float(np.finfo(x.dtype).eps) * sizes
    return jnp.where(is_resolved, jnp.log(deviations), -np.inf).sum(0)


def _newton(density: Density, layer: Layer, points: Float[Array, "d n"]) -> Newton:
    """From the points' hubs alone."""
    assert density.gradients is not None
    gradients, count = density.gradients, jnp.maximum(layer.num_colours, 1)
    anchored = jnp.where(layer.is_leaf[:, None], layer.anchor[:, None], points)
    colours = jnp.arange(len(points), dtype=np.int32) % count
    by_coordinate = colours[layer.places]

    def probe(colour: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        moved = anchored + (layer.widths * (by_coordinate == colour))[:, None]
        slopes = (layer.widths[:, None] * gradients(moved)[1])[layer.order]
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        masks = colour < 0, colours == colour, (colours + 1) % count == colour
        masks = (jnp.reshape(mask, (-1, 1)) for mask in masks)  # type: ignore[assignment]
        return tuple(jnp.where(mask, slopes, old) for mask, old in zip(masks, carry, strict=True))

    start = (jnp.zeros_like(points),) * 3
    gradient, own, next_one = repeat(layer.num_colours, probe, start, first=-1)
    couplings = jnp.where(layer.is_coupled[:, None], gradient - next_one, 0)
    return Newton(*tridiagonal.factor(gradient - own, couplings, layer.num_levels)[:3], gradient)
