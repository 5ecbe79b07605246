"""Whether to take up a new Laplace layer, and the components that suit it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, divide, normalize, one_hot
from raptor_jax.method import hubs, laplace
from raptor_jax.method.chains import Chains
from raptor_jax.method.climbing import climb, differences
from raptor_jax.method.components import Components, Frames, Shape
from raptor_jax.method.curvature import Peak, measure
from raptor_jax.method.density import GRADIENT_CALLS, Density, Points, either
from raptor_jax.method.laplace import Layer
from raptor_jax.method.loops import only_if, repeat

_LEAST_GAIN = 0.5  # in the divergence of p from upright Gaussians: less is not worth the gradients
_LEAST_BEND = 0.5  # the deviation of its log volume: a layer with less is linear, as components are
_EXACT = 0.02  # the mean misfit of leaves that are normal, and in one mode, given the hubs
_LEAST_DRAWS = 8  # of a component, for its variances to count
_CLIMBS, _CLIMB_STEPS = 8, 64  # for the first components: Newton's steps alone must do for the rest


def straightened(
    density: Density, key: Array, layer: Layer, q: Components, chains: Chains
) -> tuple[Array, Layer, Components, Chains, Array]:
    """Whether the layer is new; it, q and the chains as they then are; and the calls made.

    A layer must make the chains' draws more nearly normal within their components. Chains that
    have not reached the mass say little of that, but they can show a layer to be exact.
    """
    (points, labels, _), keys = chains, streams.split(key, 3)
    members = one_hot(labels, len(q.weights), density.dtype) * (points.height > -np.inf)[None]
    counts = members.sum(1)
    members = divide(members, counts[:, None])
    masses = normalize(q.weights * (counts >= _LEAST_DRAWS))
    weights = masses @ members

    def entropy(points: Points) -> Array:
        """Of upright Gaussians, carried to x. Their divergence from p is this, less a constant."""
        variances = (points.y - (points.y @ members.T)[:, labels]) ** 2 @ members.T
        each = jnp.log(variances).sum(0) / 2 + members @ points.log_volume
        return jnp.where(masses > 0, masses * each, 0).sum()

    anchor = points.x @ weights
    deviations = jnp.sqrt((points.x - anchor[:, None]) ** 2 @ weights)
    typical = points.x[:, weights.argmax()]
    new, calls = hubs.propose(density, keys[0], layer, typical, anchor, deviations)
    unmoved = points, jnp.ones_like(points.value)
    moved, misfits = only_if(new.is_on, lambda _: laplace.lowered(density, new, points), unmoved)
    calls += len(labels) * (new.calls + GRADIENT_CALLS * new.is_on)

    is_other = (new.is_leaf != layer.is_leaf).any() | (new.num_colours > layer.num_colours)
    is_new = (is_other & (misfits.mean() < _EXACT)) | (
        entropy(points) - entropy(moved) > _LEAST_GAIN
    )
    is_new &= (moved.log_volume - moved.log_volume @ weights) ** 2 @ weights > _LEAST_BEND**2

    def taken_up(carry: tuple) -> tuple:
        shapes, more = _at_tops(density, keys[1], new, q, moved, labels)
        z = streams.normal(keys[2], points.y.shape, density.dtype)
        y = Frames.of(shapes, labels).placed(z, density.periods)[0]
        return new, q._replace(shapes=shapes), Chains.at(density, y, labels), carry[3] + more

    # With the same hubs the chains are where they belong, and only the leaves have shifted.
    is_same = is_new & (new.is_leaf == layer.is_leaf).all()
    shifts = jnp.where(counts[:, None] > 0, members @ jnp.nan_to_num(moved.y - points.y).T, 0)
    shifted = q._replace(shapes=q.shapes._replace(centre=q.shapes.centre + shifts))
    kept = either(is_same, (new, shifted, chains._replace(points=moved)), (layer, q, chains))
    return is_new, *only_if(is_new & ~is_same, taken_up, (*kept, calls.astype(density.dtype)))


def _at_tops(
    density: Density, key: Array, layer: Layer, q: Components, points: Points, labels: Array
) -> tuple[Shape, Array]:
    """Each component at a top of the hubs' own density, with standard leaves; and the calls made.

    The hubs only walk, so they would take many rounds to get there.
    """
    (d, rank), dtype = q.shapes.directions.shape[1:], density.dtype
    count, hubs_first = hubs.most_hubs(d), jnp.argsort(layer.is_leaf, stable=True)
    rows, (axes, spare) = (
        hubs_first[:count],
        jnp.split(one_hot(hubs_first[:rank], d, dtype), [count], 1),
    )
    is_hub = layer.is_hub[rows, None]

    def marginal(tried: Array) -> tuple[Array, None]:
        """Laplace's approximation. Spare rows are standard normals."""
        found = laplace.evaluate(density, layer, axes @ jnp.where(is_hub, tried, 0))
        return found.height - jnp.where(is_hub, 0, tried**2 / 2).sum(0), None

    def gradients(tried: Array) -> tuple[Array, Array]:
        values, slopes = differences(lambda x: marginal(x)[0], is_hub.sum(), tried, 0 * tried + 0.1)
        return values, jnp.where(is_hub, slopes, -tried)

    periods = None if density.periods is None else density.periods[rows]
    space = dataclasses.replace(density.space, periods=periods)
    reduced = Density(
        marginal, gradients, space, density.hints, density.sizes._replace(dimension=count)
    )

    heights = points.height + jnp.where(layer.is_leaf[:, None], points.y**2 / 2, 0).sum(0)
    heights = jnp.nan_to_num(heights, nan=np.finfo(dtype).min)
    best = jnp.where(one_hot(labels, len(q.weights), bool), heights[None], -np.inf).argmax(1)
    starts = jnp.where(is_hub, points.y[rows][:, best], 0)
    first, num_used = starts[:, :_CLIMBS], (q.weights > 0).sum(dtype=np.int32)
    first = first[:, np.arange(first.shape[1]) % num_used]
    ends, num_steps = climb(reduced.slopes, first, 0 * first + 1, 0 * first, _CLIMB_STEPS)
    starts = starts.at[:, :_CLIMBS].set(ends.points)

    def measured(slot: Array, carry: tuple[Shape, Array]) -> tuple[Shape, Array]:
        guess = Shape.upright(starts[:, slot], jnp.full(count, 0.1, dtype), count)
        peak, calls = measure(reduced, key, guess, Peak.none(guess), jnp.array(True))
        centre, scales, turn, stretches, _ = peak.shape
        shape = Shape(
            axes @ centre,
            jnp.ones(d, dtype).at[rows].set(scales),
            jnp.hstack([axes @ turn, spare]),
            jnp.pad(stretches, (0, rank - count), constant_values=1),
        )
        return jax.tree.map(lambda x, y: x.at[slot].set(y), carry[0], shape), carry[1] + calls

    calls = num_steps.astype(dtype) * (first.shape[1] * reduced.gradient_calls)
    shapes, calls = repeat(num_used, measured, (q.shapes._replace(tables=None), calls))
    return shapes.untabled(q.shapes.tables), calls * (
        (1 + layer.calls) * (2 * is_hub.sum() + 1)
    ).astype(dtype) / GRADIENT_CALLS
