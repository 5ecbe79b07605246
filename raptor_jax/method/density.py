"""What the method is given, and what it keeps of each call."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from raptor_jax.base.backend import Array, Tree, finite_or_lowest
from raptor_jax.method import climbing
from raptor_jax.method.loops import only_if
from raptor_jax.method.sizes import Sizes
from raptor_jax.space.bounds import Space
from raptor_jax.space.exchanges import Guess
from raptor_jax.target.hints import Hints

T = TypeVar("T")

_NEAR = 6.0  # deviations, within which a NaN is worth a warning
GRADIENT_CALLS = 3  # what a value and its gradient count as


class Density(NamedTuple):
    """A log density on the unconstrained scale, of points with the shape (d, n).

    Attributes:
        values: gives the values, and any aux that must travel with them, with the point last.
        gradients: gives the values and their gradients, if JAX can trace those.
        unguessed: if those two rest on a guess, gives unbiased estimates of the true values from a
            key, with all that was drawn for them as the aux.
        guesses: at its symmetries.
        has_solver: whether it has a loop that does not say how many turns it takes.
    """

    values: Callable[[Array], tuple[Array, Tree]]
    gradients: Callable[[Array], tuple[Array, Array]] | None
    space: Space
    hints: Hints
    sizes: Sizes
    has_solver: bool = False
    unguessed: Callable[[Array, Array], tuple[Array, Tree]] | None = None
    guesses: tuple[Guess, ...] = ()

    @property
    def dtype(self) -> np.dtype:
        return self.space.lower.dtype

    @property
    def periods(self) -> Array | None:
        return self.space.periods

    @property
    def units(self) -> Float[Array, " d"]:
        """The scale of each coordinate, before anything is known of the density."""
        scales = jnp.where(self.space.is_box, 1, self.hints.spread)
        if self.periods is None:
            return scales
        return jnp.where(self.periods > 0, self.periods / (2 * np.pi), scales)

    @property
    def gradient_calls(self) -> int:
        return GRADIENT_CALLS if self.gradients else 2 * self.sizes.dimension + 1

    @property
    def deciding_calls(self) -> int:
        return int(self.unguessed is not None)

    def weights(self, points: Array, key: Array) -> tuple[Array, Tree]:
        """The values by which draws are weighed or accepted, and their aux."""
        return self.values(points) if self.unguessed is None else self.unguessed(points, key)

    def decided(self, points: "Points", key: Array) -> "Points":
        """With their `weights` in place of their values."""
        if self.unguessed is None:
            return points
        value, aux = self.unguessed(points.x, key)
        return points._replace(value=value, aux=aux)

    def guessed(self, points: "Points") -> "Points":
        """Without the aux that only `decided` gives."""
        return points if self.unguessed is None else points._replace(aux=None)

    def blank_aux(self, points: Array) -> Tree:
        shapes = jax.eval_shape(self.weights, points, np.zeros(2, np.uint32))[1]
        return jax.tree.map(jnp.zeros_like, shapes)

    def slopes(self, points: Array, scales: Array) -> tuple[Array, Array]:
        """Values and gradients for a climb: by differences within `scales`, if need be."""
        if self.gradients is not None:
            return climbing.slopes(self.gradients, points)
        found = climbing.differences(lambda x: self.values(x)[0], len(points), points, scales)
        return climbing.slopes(lambda: found)

    def sure_slopes(self, points: Array, scales: Array) -> tuple[Array, Array]:
        """Also by differences if no point has a gradient but NaN or zero. It compiles slower."""
        values, gradients = found = self.slopes(points, scales)
        if self.gradients is None:
            return found
        blind = self._replace(gradients=None)
        is_blind = (values > -np.inf).any() & ~gradients.any()
        return only_if(is_blind, lambda _: blind.slopes(points, scales), found)


class Points(NamedTuple):
    """Places where the density was called. The last axis of every leaf is the point.

    Attributes:
        x: as the density sees them.
        y: as the components do. `laplace.lift` takes y to x.
        value: log p(x), NaN and all.
        log_volume: the log determinant of dx / dy.
    """

    x: Float[Array, "d n"]
    y: Float[Array, "d n"]
    value: Float[Array, " n"]
    log_volume: Float[Array, " n"]
    aux: Tree = None

    @property
    def height(self) -> Float[Array, " n"]:
        """The log density of y. Where that is not a finite number, there is no mass."""
        return finite_or_lowest(self.value + self.log_volume)


class Sample(NamedTuple):
    """Points as q sees them. A block of draws has the axes (draw, ..., chain).

    Attributes:
        labels: the component that made each, or that its chain held.
        regions: the component that says which mode it is in.
    """

    points: Points
    labels: Int[Array, " n"]
    regions: Int[Array, " n"]
    log_q: Float[Array, " n"]
    is_accepted: Bool[Array, " n"]

    @property
    def log_ratios(self) -> Float[Array, " n"]:
        return finite_or_lowest(self.points.height - self.log_q)


class Tally(NamedTuple):
    """Counts of calls and of faults, as floats, which cannot wrap; and the place of one fault."""

    calls: Array
    num_nan: Array
    num_infinite: Array
    fault: Float[Array, " d"]

    @classmethod
    def of(cls, like: Float[Array, " d"]) -> "Tally":
        zeros = jnp.zeros_like(like)
        return cls(zeros[0], zeros[0], zeros[0], zeros)

    def spending(self, calls: Array) -> "Tally":
        return self._replace(calls=self.calls + jnp.asarray(calls, self.calls.dtype))

    def noting(self, points: Points, z: Float[Array, "d n"], is_frozen: Array) -> "Tally":
        """Far from the mass many a sound density overflows, so only points near q count."""
        is_near = is_frozen & ((z**2).sum(0) < len(z) + _NEAR**2)
        is_nan, is_infinite = is_near & jnp.isnan(points.value), is_near & (points.value == np.inf)
        is_fault = is_nan | is_infinite
        return self._replace(
            num_nan=self.num_nan + is_nan.sum(dtype=self.calls.dtype),
            num_infinite=self.num_infinite + is_infinite.sum(dtype=self.calls.dtype),
            fault=jnp.where(is_fault.any(), points.x[:, is_fault.argmax()], self.fault),
        )


def columns(tree: T, index: Array) -> T:
    """Index the last axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[..., index], tree)


def either(mask: Array, chosen: T, other: T) -> T:
    """`where` over pytrees, with `mask` lined up against each leaf's last axes."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(mask, jnp.shape(a)), a, b), chosen, other
    )
