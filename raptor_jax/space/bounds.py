"""Bounded and periodic coordinates, to and from the unconstrained scale that the chains move on.

two bounds    x = lower + (upper - lower) sigmoid(u)
lower only    x = lower + exp(u)
upper only    x = upper - exp(-u)
periodic      x = (lower + upper) / 2 + u, wrapped
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, namespace
from raptor_jax.space.fold import Fold
from raptor_jax.space.periodic import wrap

_FEW_FLOATS = 4


class Columns(NamedTuple):
    """Arrays of shape (d, 1), with harmless stand-ins where a coordinate is of another kind."""

    lower: Array
    upper: Array
    middle: Array
    half: Array
    """Of the width."""
    log_width: Array
    is_box: Array
    edge: Array
    """A lone bound."""
    direction: Array
    floor: Array
    """The least value strictly inside the bounds."""
    ceiling: Array


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["lower", "upper", "periods", "columns", "fold"],
    meta_fields=["has_boxes", "has_edges"],
)
@dataclasses.dataclass(frozen=True)
class Space:
    """The bounds of a flat position. The flags only save work when a kind is absent."""

    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    periods: Float[Array, " d"] | None
    columns: Columns
    has_boxes: bool
    has_edges: bool
    fold: Fold | None = None
    """If only one copy of a symmetric density is sampled. It comes before the bounds."""

    @classmethod
    def of(cls, lower: Array, upper: Array, is_periodic: np.ndarray) -> "Space":
        xp = namespace(lower, upper)
        is_finite = (lower > -np.inf) & (upper < np.inf)
        direction = (lower > -np.inf).astype(lower.dtype) - (upper < np.inf).astype(lower.dtype)
        edge = xp.where(direction > 0, lower, xp.where(direction < 0, upper, 0))
        low, high = xp.where(is_finite, lower, -1), xp.where(is_finite, upper, 1)
        half, is_box = high / 2 - low / 2, is_finite & ~is_periodic
        # Devices flush subnormal numbers to zero, which would land on a bound at zero.
        least = float(np.finfo(lower.dtype).tiny)
        floor = xp.maximum(xp.nextafter(lower, upper), lower + least)
        ceiling = xp.minimum(xp.nextafter(upper, lower), upper - least)
        interval = low, high, low / 2 + high / 2, half, xp.log(half) + math.log(2), is_box
        columns = Columns(*(row[:, None] for row in (*interval, edge, direction, floor, ceiling)))
        periods = xp.where(is_periodic, upper - lower, 0) if is_periodic.any() else None
        flags = (True, True) if xp is not np else (bool(is_box.any()), bool(direction.any()))
        return cls(lower, upper, periods, columns, *flags)

    def folded(self, fold: Fold | None) -> "Space":
        return dataclasses.replace(self, fold=fold)

    @property
    def is_finite(self) -> Array:
        return (self.lower > -np.inf) & (self.upper < np.inf)

    @property
    def is_box(self) -> Array:
        return self.columns.is_box[:, 0]

    @property
    def direction(self) -> Array:
        """1 with only a lower bound, -1 with only an upper bound, otherwise 0."""
        return self.columns.direction[:, 0]

    @property
    def limits(self) -> Float[Array, "2 d"]:
        """The unconstrained values beyond which only a few floats are left before a bound."""
        xp, (floor, ceiling) = namespace(self), self.columns[-2:]
        is_bounded = xp.stack([self.is_box | (self.direction * sign > 0) for sign in (1, -1)])
        with np.errstate(all="ignore"):
            ends = self.unconstrain(xp.concatenate([floor, ceiling], 1)).T
        ends += xp.asarray([[1], [-1]], ends.dtype) * math.log(_FEW_FLOATS)
        return xp.where(is_bounded, ends, xp.asarray([[-np.inf], [np.inf]], ends.dtype))

    def constrain(self, free: Float[Array, "d n"]) -> tuple[Array, Float[Array, " n"]]:
        """Points strictly inside the bounds, and the log Jacobian determinants.

        The determinant is minus infinity for a point that the dtype cannot hold.
        """
        if self.fold is not None:
            free, log_slopes = self.fold.apply(free)
            points, log_jacobians = self.folded(None).constrain(free)
            return points, log_jacobians + log_slopes
        xp = namespace(self, free)
        lower, upper, middle, half, log_width, is_box, edge, direction, floor, ceiling = (
            self.columns
        )
        points, log_slopes = free, xp.where(xp.isfinite(free), xp.zeros_like(free), -np.inf)
        if self.has_boxes:
            # Measure from the middle or the nearer end, whichever loses the fewest digits.
            decay = xp.exp(-abs(free))
            inset = half * (2 * decay / (1 + decay))
            outer = xp.where(free < 0, lower + inset, upper - inset)
            boxed = xp.where(abs(free) < 1, middle + half * xp.tanh(free / 2), outer)
            points = xp.where(is_box, boxed, points)
            log_slopes += xp.where(is_box, log_width - abs(free) - 2 * xp.log(1 + decay), 0)
        if self.has_edges:
            limit = math.log(np.finfo(self.lower.dtype).max) - 1
            exponent = direction * free
            edged = edge + direction * xp.exp(xp.minimum(exponent, limit))
            points = xp.where(direction != 0, edged, points)
            log_slopes += xp.where(exponent < limit, exponent, -np.inf)
        if self.periods is not None:
            points = xp.where(self.periods[:, None] > 0, middle + wrap(free, self.periods), points)
        points = xp.where(points > floor, xp.where(points < ceiling, points, ceiling), floor)
        return points, log_slopes.sum(0)

    def unconstrain(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """The inverse of `constrain`. A point on a bound is moved a little inside."""
        xp = namespace(self, points)
        lower, upper, middle, half, _, is_box, edge, direction, _, _ = self.columns

        def log_gap(gap: Array, instead: Array) -> Array:
            return xp.log(xp.where(gap > 0, gap, instead))

        centred = (points - middle) / half
        inner = 2 * xp.arctanh(xp.clip(centred, -0.5, 0.5))
        outer = log_gap(points - lower, half / 1000) - log_gap(upper - points, half / 1000)
        free = xp.where(is_box, xp.where(abs(centred) < 0.5, inner, outer), points)
        gap = log_gap(direction * (points - edge), (1 + abs(edge)) / 1000)
        free = xp.where(direction != 0, direction * gap, free)
        if self.periods is not None:
            free = xp.where(self.periods[:, None] > 0, wrap(points - middle, self.periods), free)
        return free if self.fold is None else self.fold.invert(free)
