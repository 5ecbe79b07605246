"""Bounded and periodic coordinates, to and from the unconstrained scale that the chains move on.

two bounds    x = lower + (upper - lower) sigmoid(u)
lower only    x = lower + exp(u)
upper only    x = upper - exp(-u)
periodic      x = (lower + upper) / 2 + u, wrapped
"""

import dataclasses
import functools
import math

import jax
import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, is_traced, namespace
from raptor_jax.space.periodic import wrap


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["lower", "upper", "floor", "ceiling", "periods"],
    meta_fields=["has_boxes", "has_edges"],
)
@dataclasses.dataclass(frozen=True)
class Space:
    """The bounds of a flat position. The flags only save work when a kind is absent."""

    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    floor: Float[Array, " d"]
    """The least value strictly inside the bounds."""
    ceiling: Float[Array, " d"]
    periods: Float[Array, " d"] | None
    has_boxes: bool
    has_edges: bool

    @classmethod
    def of(cls, lower: Array, upper: Array, is_periodic: np.ndarray | None = None) -> "Space":
        xp = namespace(lower, upper)
        low, high = (jax.lax.stop_gradient(b) if is_traced(b) else b for b in (lower, upper))
        # Devices flush subnormal numbers to zero, which would land on a bound at zero.
        least = float(np.finfo(lower.dtype).tiny)
        floor = xp.maximum(xp.nextafter(low, high), low + least)
        ceiling = xp.minimum(xp.nextafter(high, low), high - least)
        periods = None
        if is_periodic is not None and is_periodic.any():
            periods = xp.where(is_periodic, upper - lower, 0)
        space = cls(lower, upper, floor, ceiling, periods, True, True)
        if is_traced(lower, upper):
            return space
        return dataclasses.replace(
            space, has_boxes=bool(space.is_box.any()), has_edges=bool(space.direction.any())
        )

    @property
    def is_finite(self) -> Array:
        return (self.lower > -np.inf) & (self.upper < np.inf)

    @property
    def is_box(self) -> Array:
        return self.is_finite if self.periods is None else self.is_finite & (self.periods == 0)

    @property
    def direction(self) -> Array:
        """1 with only a lower bound, -1 with only an upper bound, otherwise 0."""
        dtype = self.lower.dtype
        return (self.lower > -np.inf).astype(dtype) - (self.upper < np.inf).astype(dtype)

    def _columns(self) -> tuple[Array, Array, Array]:
        """The two ends of each finite interval and each lone bound, with stand-ins elsewhere."""
        xp = namespace(self)
        edge = xp.where(self.direction > 0, self.lower, xp.where(self.direction < 0, self.upper, 0))
        lower = xp.where(self.is_finite, self.lower, -1)
        return lower[:, None], xp.where(self.is_finite, self.upper, 1)[:, None], edge[:, None]

    def constrain(self, free: Float[Array, "d n"]) -> tuple[Array, Float[Array, " n"]]:
        """Points strictly inside the bounds, and the log Jacobian determinants."""
        xp = namespace(self, free)
        lower, upper, edge = self._columns()
        middle, half = lower / 2 + upper / 2, upper / 2 - lower / 2
        points, log_slopes = free, xp.zeros_like(free)
        if self.has_boxes:
            # Measure from the middle or the nearer end, whichever loses the fewest digits.
            decay = xp.exp(-abs(free))
            inset = half * (2 * decay / (1 + decay))
            outer = xp.where(free < 0, lower + inset, upper - inset)
            boxed = xp.where(abs(free) < 1, middle + half * xp.tanh(free / 2), outer)
            log_slope = xp.log(half) + math.log(2) - abs(free) - 2 * xp.log(1 + decay)
            points = xp.where(self.is_box[:, None], boxed, points)
            log_slopes = xp.where(self.is_box[:, None], log_slope, log_slopes)
        if self.has_edges:
            direction = self.direction[:, None]
            limit = math.log(np.finfo(self.lower.dtype).max) - 1
            exponent = direction * free
            edged = edge + direction * xp.exp(xp.minimum(exponent, limit))
            points = xp.where(direction != 0, edged, points)
            log_slopes = log_slopes + xp.where(exponent < limit, exponent, -np.inf)
        if self.periods is not None:
            points = xp.where(self.periods[:, None] > 0, middle + wrap(free, self.periods), points)
        floor, ceiling = self.floor[:, None], self.ceiling[:, None]
        points = xp.where(points > floor, xp.where(points < ceiling, points, ceiling), floor)
        return points, log_slopes.sum(0)

    def unconstrain(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """The inverse of `constrain`. A point on a bound is moved a little inside."""
        xp = namespace(self, points)
        lower, upper, edge = self._columns()
        middle, half = lower / 2 + upper / 2, upper / 2 - lower / 2
        direction = self.direction[:, None]

        def log_gap(gap: Array, instead: Array) -> Array:
            return xp.log(xp.where(gap > 0, gap, instead))

        centred = (points - middle) / half
        inner = 2 * xp.arctanh(xp.clip(centred, -0.5, 0.5))
        outer = log_gap(points - lower, half / 1000) - log_gap(upper - points, half / 1000)
        free = xp.where(self.is_box[:, None], xp.where(abs(centred) < 0.5, inner, outer), points)
        gap = log_gap(direction * (points - edge), (1 + abs(edge)) / 1000)
        free = xp.where(direction != 0, direction * gap, free)
        if self.periods is not None:
            free = xp.where(self.periods[:, None] > 0, wrap(points - middle, self.periods), free)
        return free
