"""Points to climb from."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, finite_or_lowest
from raptor_jax.method.density import Density
from raptor_jax.method.loops import repeat_while
from raptor_jax.space.starts import unit_points

# Users' boxes are often far too wide, and their positions far off.
_BOX_RADII = 1, 1, 0.5, 1, 0.25, 1, 0.75, 0.1  # shares of the box: half the starts fill all of it
_OPEN_RADII = 2, 10, 1, 30, 0.5, 100, 4, 0.1  # in spreads, for a coordinate that lacks a bound
_LOG_SCALE_POWER = 0.4  # beside a lone bound, a radius of 100 would overflow the exponential
_INNER, _INNER_DIMENSION = 2.0, 32  # in so many, every start would lie near a wall, and crawl
_NEAR = 2.0  # Stan's radius, on the unconstrained scale
_ROUNDING = 64  # log densities within this many rounding errors are the same
_MOST_PROBES = 2**20  # enough for a support that is one part in 40,000 of its box
_NAN_PROBES = 2**14  # NaN all over is more likely bad data, and a batch of fits would wait for it


class Probe(NamedTuple):
    """A first look at the density: the highest points that were tried, best first."""

    points: Float[Array, "d n"]
    is_blank: Array
    """Whether all gave the same low value, as they do outside a support."""
    calls: Array


def spread_starts(density: Density, key: Array, count: int) -> Float[Array, "d count"]:
    """Sobol' points about the hints, at several radii."""
    space, (centre, spread) = density.space, (x[:, None] for x in density.hints[:2])
    unit = unit_points(key, count, len(centre), density.dtype).T
    # Consecutive Sobol' points are evenly spread, so each radius gets a run of them.
    in_box, around = (
        np.array(radii, density.dtype)[np.arange(count) * len(radii) // count][None]
        for radii in (_BOX_RADII, _OPEN_RADII)
    )
    lower, upper = (jnp.where(space.is_finite, x, 0)[:, None] for x in (space.lower, space.upper))
    middle, normal = space.constrain(centre)[0], streams.to_normal(unit)
    boxed = space.unconstrain(middle + in_box * (lower * (1 - unit) + upper * unit - middle))
    radii = jnp.where(space.direction[:, None] != 0, around**_LOG_SCALE_POWER, around)
    points = jnp.where(space.is_finite[:, None], boxed, centre + spread * radii * normal)
    # The starts that would fill a box follow the prior instead, if there is one.
    standard = jnp.where(space.is_box[:, None], jnp.log(unit / (1 - unit)), normal)
    is_prior = density.hints.is_prior[:, None] & (in_box == 1)
    return jnp.where(is_prior, centre + spread * standard, points)


def within_reach(density: Density, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
    """Starts that no batch of climbs need wait for."""
    space, (centre, spread) = density.space, (x[:, None] for x in density.hints[:2])
    if density.has_solver:  # far out, it takes its most steps
        reach = jnp.maximum(spread, _NEAR)
        folded = centre + reach * jnp.sin((points - centre) / reach)
        points = jnp.where(space.is_finite[:, None], points, folded)
    if len(points) < _INNER_DIMENSION:
        return points
    is_boxed = (space.is_box & ~density.hints.is_prior)[:, None]
    return jnp.where(is_boxed, points.clip(-_INNER, _INNER), points)


def probe(density: Density, key: Array) -> Probe:
    """Try the given starts, and batches of others until the density shows some sign of life."""
    space, count, given = density.space, density.sizes.climbs, density.hints.starts
    width = 16 * count if density.sizes.cheapness == 1 else count
    log_volume = jnp.where(space.is_finite, jnp.log(space.upper - space.lower), 0).sum()

    def look(carry: tuple[Probe, Array, Array]) -> tuple[Probe, Array, Array]:
        found, number, _ = carry
        points = spread_starts(density, streams.fold(key, number), width)
        points = jnp.hstack([given, within_reach(density, points)])
        values = density.values(points)[0]
        heights = finite_or_lowest(values - space.constrain(points)[1])
        highest, best = lax.top_k(heights, count)
        top, bottom = highest[0], heights.min()
        rounding = _ROUNDING * float(np.finfo(density.dtype).eps) * (1 + abs(top))
        # A constant density is taken at its word unless it is too low to be meant as one.
        is_blank = ~(top - bottom > rounding) & (top < jnp.minimum(-log_volume, 0) - 1)
        is_blank &= (bottom > -np.inf) | (top == -np.inf)
        points = points[:, jnp.where(highest > -np.inf, best, best[0])]
        most = jnp.where(jnp.isnan(values).all(), _NAN_PROBES, _MOST_PROBES)
        calls = found.calls + len(values)
        return Probe(points, is_blank, calls), number + 1, is_blank & (calls < most)

    nothing = jnp.zeros((len(given), count), density.dtype)
    start = Probe(nothing, jnp.array(True), nothing[0, 0]), np.int32(0), jnp.array(True)
    return repeat_while(lambda carry: carry[2], look, start)[0]
