"""Choosing starts that are likely to lie in new basins.

In many dimensions nearly every start leads back to a known peak, and a climb spends a hundred
calls to learn that. One gradient nearly tells, since in a known basin it points towards the peak.
One value tells of a narrow mode beside a wide one.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, divide, finite_or_lowest, normalize, take
from raptor_jax.method.components import Shape, fold_slots
from raptor_jax.method.curvature import Peak
from raptor_jax.method.density import GRADIENT_CALLS, Density
from raptor_jax.method.loops import repeat
from raptor_jax.method.scanning import with_scanned
from raptor_jax.method.sizes import FEW_AXES, Sizes
from raptor_jax.method.starts import spread_starts, within_reach
from raptor_jax.space.periodic import wrap

NOTABLE = 9.0  # a peak this far below the heaviest, in log mass, does not guide the search
_MOST_STEPS = 128  # gradients for each walker: about the cost of a climb
_BASIN_RADIUS = 10.0  # in deviations: nearer than this, a peak's own mode hides any other
_REACH, _REACH_POWER = 0.65, 0.6  # walkers' radii: most near the peaks' spread, a few far beyond
_WANDER, _DRIFT = 0.75, 0.25  # a walker's step, in radii; with more drift all end in one valley
_WIDEST, _SPHERE = (
    10.0,
    256,
)  # times a peak's size, for the spheres about it; and the points on each
_LEVEL_ANGLE = 1.5  # a start that shifts all coordinates does so by a Cauchy draw, cut at 14 units


def num_plain_starts(sizes: Sizes) -> int:
    """The first so many of a batch owe nothing to the density."""
    return sizes.climbs * (3 if sizes.dimension <= FEW_AXES else 1) // 4


def next_starts(
    density: Density, key: Array, peaks: Peak
) -> tuple[Float[Array, "d climbs"], Array]:
    """From all over, and from where the known peaks suggest another. Also gives the calls."""
    sizes, keys = density.sizes, streams.split(key, 5)
    plain, width = spread_starts(density, keys[0], sizes.climbs), sizes.climbs // 8
    u_peak, u_radius, u_level = streams.uniform(keys[1], (3, 1, width), density.dtype)
    is_notable = peaks.log_mass > peaks.log_mass.max() - NOTABLE
    counts = jnp.cumsum(is_notable, dtype=np.int32)
    shape = take(peaks.shape, (counts <= u_peak[0, 0] * counts[-1]).sum())

    highest = _outstanding(density, keys[2], shape, width)

    # Signs and levels make many of the modes that real models have.
    centre, units = density.hints.centre[:, None], density.units[:, None]
    mirrored = centre - 2 * u_radius * (shape.centre[:, None] - centre)
    shifted = centre + 2 * units * jnp.tan(_LEVEL_ANGLE * (2 * u_level - 1))
    coherent = jnp.where(np.arange(width)[None] % 2 == 0, mirrored, shifted)

    places = np.arange(num_plain_starts(sizes)) * sizes.climbs // num_plain_starts(sizes)
    guided, calls = with_scanned(density, keys[4], shape.centre, coherent)
    parts = [plain[:, places], highest, guided]
    if sizes.dimension > FEW_AXES:
        parts.append(_circled(density, keys[3], peaks.shape, is_notable)[:, : sizes.climbs // 2])
    calls += sizes.candidates + _num_steps(density) * sizes.climbs * density.gradient_calls
    return within_reach(density, jnp.where(counts[-1] > 0, jnp.hstack(parts), plain)), calls


def _outstanding(density: Density, key: Array, shape: Shape, count: int) -> Float[Array, "d count"]:
    """The highest points of spheres about a peak: those that stand out most from their rest."""
    d, total, dtype = density.sizes.dimension, density.sizes.candidates, density.dtype
    num_spheres = max(total // _SPHERE, count)
    z = streams.normal(key, (d + 1, total // num_spheres, num_spheres), dtype)
    strata = (np.arange(num_spheres, dtype=dtype) + jax.nn.sigmoid(z[0, 0])) / num_spheres
    radii = _WIDEST ** strata[None, None] ** 2 * d**0.5
    z = z[1:] * radii / jnp.linalg.norm(z[1:], axis=0, keepdims=True)
    points = shape.centre[:, None] + shape.offsets(z.reshape(d, -1))
    values = finite_or_lowest(density.values(points)[0]).reshape(-1, num_spheres)
    best, top = values.argmax(0), values.max(0)
    second = jnp.where(np.arange(len(values))[:, None] == best[None], -np.inf, values).max(0)
    spheres = lax.top_k(jnp.nan_to_num((top - second) / (1 + second - values.mean(0))), count)[1]
    return points[:, best[spheres] * num_spheres + spheres]


def _num_steps(density: Density) -> int:
    sizes, steps = density.sizes, min(density.sizes.dimension**2 // 2, _MOST_STEPS)
    share = sizes.cheapness * min(sizes.effort, 1) * GRADIENT_CALLS / density.gradient_calls
    return math.ceil(share * steps) * (sizes.dimension > FEW_AXES)


def _circled(density: Density, key: Array, shapes: Shape, is_notable: Array) -> Array:
    """Walkers circle the peaks, drifting downhill: an unknown mode shows first where they are weak.

    Each offers the point where its gradient pointed least at any peak, the least of all first.
    """
    d, count, periods = density.sizes.dimension, density.sizes.climbs, density.periods
    shares = normalize(is_notable.astype(density.dtype))
    centre, widths = shares @ shapes.centre, jnp.exp(shares @ jnp.log(shapes.deviations))[:, None]
    spread = shares @ (((shapes.centre - centre[None]) / widths.T) ** 2).sum(1)
    strata = np.arange(count, dtype=density.dtype) + streams.uniform(key, (1,), density.dtype)
    radii = _REACH * (count / strata) ** _REACH_POWER * jnp.sqrt(spread + _BASIN_RADIUS**2)

    def walk(number: Array, carry: tuple) -> tuple:
        headings, best, least = carry
        noise = streams.uniform(streams.fold(key, number), (d, count), density.dtype) - 0.5
        headings = _unit(headings + _WANDER * _unit(noise))
        points = wrap(centre[:, None] + widths * radii[None] * headings, periods)
        values, gradients = density.slopes(points, jnp.broadcast_to(widths, points.shape))
        uphill = _unit(widths * gradients)

        def cosine(shape: Shape, is_notable: Array) -> Array:
            z = shape.whitened(points, periods)
            slopes = shape.stretched(shape.scales[:, None] / widths * uphill, 1)
            found = -(z * slopes).sum(0) * lax.rsqrt((z**2).sum(0) * (slopes**2).sum(0))
            return jnp.where(is_notable, jnp.nan_to_num(found, nan=1), -1)

        def higher(_: Array, part: tuple, highest: Array) -> Array:
            return jnp.maximum(highest, jax.vmap(cosine)(*part).max(0))

        start = jnp.where(values > -np.inf, -1, jnp.ones_like(values))
        cosines = fold_slots(density, is_notable, higher, (shapes, is_notable), start)
        best = jnp.where((cosines <= least)[None], points, best)
        across = _unit(uphill - headings * (headings * uphill).sum(0, keepdims=True))
        return headings - _DRIFT * across, best, jnp.minimum(cosines, least)

    zeros = jnp.zeros((d, count), density.dtype)
    num_steps = _num_steps(density) * is_notable.any()
    _, best, least = repeat(num_steps, walk, (zeros, zeros, zeros[0] + 2))
    return best[:, jnp.argsort(least)]


def _unit(vectors: Float[Array, "d n"]) -> Float[Array, "d n"]:
    vectors = jnp.nan_to_num(divide(vectors, abs(vectors).max(0, keepdims=True)))
    return divide(vectors, jnp.linalg.norm(vectors, axis=0, keepdims=True))
