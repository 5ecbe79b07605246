"""What warm-up is given: a density, as a few compiled programs, and the sizes to run them at.

Each program takes one population of points, so it is compiled once. Everything else in warm-up is
bookkeeping between calls to them; see `base.backend` for where that runs.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, Tree, finite_or_lowest, repeat, take
from raptor_jax.fit import settings
from raptor_jax.fit.settings import Sizes
from raptor_jax.method.climbing import Ends
from raptor_jax.samplers.state import State
from raptor_jax.samplers.transported import transport_of
from raptor_jax.space.bounds import Space
from raptor_jax.target.hints import Hints

T = TypeVar("T")

Step = Callable[["Problem", Any, Array, Any], tuple[Any, Array]]
"""(problem, given, number, carry) to the next carry and the calls made. It calls `slopes` once."""


class Watch(NamedTuple):
    """What passes between a fit and whoever waits for it.

    Attributes:
        is_late: whether time is short, so that each stage should end as soon as it can.
        on_modes: hears how many modes have been found so far.
    """

    is_late: Callable[[], bool] = lambda: False
    on_modes: Callable[[int], None] = lambda count: None


@dataclasses.dataclass(frozen=True)
class Problem:
    """A density on the unconstrained scale. Points have shape (d, n).

    Attributes:
        evaluate: any number of points to log densities.
        differentiate: any number of points, and scales as for `climb`, to values and gradients.
        climb: the most steps, and any number of points and scales, to the ends and their steps.
        advance: (state, stride, tempering, points) to a `frozen.Chunk` of all the state's chains,
            and the log densities at any `points`, which then need no wait of their own.
        is_differentiable: if not, gradients are finite differences.
        xp: NumPy, or `jax.numpy` for the steps that are sent to an accelerator.
        price: roughly, the operations in one call.
        has_solver: whether the density has a loop that does not say how many turns it takes.
        has_callbacks: whether it runs the user's Python, which may raise far from the mass.
        num_drawn: the last so many of the hints' starts are prior draws, and not the user's own.
        images: from points to their images under each swap of the known symmetries, if any.
        send: does the work of `steps` on an accelerator. It goes with `differentiate`.
    """

    evaluate: Callable[..., Array]
    differentiate: Callable[..., Any]
    climb: Callable[..., Any]
    advance: Callable[..., Any]
    space: Space
    hints: Hints
    sizes: Sizes
    is_differentiable: bool
    xp: ModuleType
    price: float = 0.0
    has_solver: bool = False
    has_callbacks: bool = False
    num_drawn: int = 0
    watch: Watch = dataclasses.field(default_factory=Watch)
    images: Callable[[Array], Array] | None = None
    send: Callable[..., Any] | None = None

    @property
    def dimension(self) -> int:
        return self.sizes.dimension

    @property
    def population(self) -> int:
        return self.sizes.population

    @property
    def dtype(self) -> np.dtype:
        """Of the bookkeeping."""
        return np.dtype(np.float64) if self.xp is np else self.chain_dtype

    @property
    def chain_dtype(self) -> np.dtype:
        return self.space.lower.dtype

    @property
    def periods(self) -> Array | None:
        return self.space.periods

    def thrifty(self) -> "Problem":
        """With the sizes that suit the density's price, and prior draws for a third of a round."""
        thrift = min(settings.CHEAP / (self.price + settings.PRICE_PER_AXIS * self.dimension), 1)
        own, drawn = np.split(self.hints.starts, [self.hints.starts.shape[1] - self.num_drawn], 1)
        drawn = self.within_reach(drawn[:, : self.population // 3])
        hints = self.hints._replace(starts=np.hstack([own, drawn]))
        sizes = dataclasses.replace(self.sizes, thrift=thrift)
        return dataclasses.replace(self, sizes=sizes, hints=hints, num_drawn=drawn.shape[1])

    def with_starts(self, starts: Float[Array, "d n"]) -> "Problem":
        starts = self.xp.concatenate([starts.astype(self.dtype), self.hints.starts], 1)
        return dataclasses.replace(self, hints=self.hints._replace(starts=starts))

    def within_reach(self, starts: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """Far out, an adaptive solver takes its most steps, and a population waits for its slowest.

        So if the density has one, starts are folded back towards the centre.
        """
        if not self.has_solver:
            return starts
        centre, reach = self.hints.centre[:, None], self.hints.spread[:, None]
        reach = self.xp.maximum(reach, settings.START_RADIUS)
        folded = centre + reach * self.xp.sin((starts - centre) / reach)
        return self.xp.where(self.space.is_finite[:, None], starts, folded)

    @property
    def affords_mixture(self) -> bool:
        price = self.price + settings.USUAL_COMPONENTS * self.dimension**2
        return price <= settings.MIXTURE_PRICE

    @property
    def has_gradient_move(self) -> bool:
        return self.is_differentiable and self.dimension >= settings.GRADIENT_DIMENSION

    @property
    def draw_gains(self) -> list[float]:
        """What the steps between draws should gain, after each of the trials that tune them."""
        gain = settings.DRAW_GAIN if self.is_differentiable else settings.BLIND_DRAW_GAIN
        return [share * gain * min(self.sizes.effort, 1) for share in settings.TRIAL_GAINS]

    def moves_by_gradient(self, state: State) -> bool:
        return self.is_differentiable if transport_of(state) else self.has_gradient_move

    @property
    def gradient_cost(self) -> int:
        """In density calls, with the value."""
        return 3 if self.is_differentiable else 2 * self.dimension + 1

    def calls_for(self, points: Array) -> int:
        """Programs take whole populations, so the last one is padded."""
        return -(-points.shape[1] // self.population) * self.population

    def values(self, points: Array) -> tuple[Array, int]:
        """Log densities, with minus infinity for any that is not finite, and the calls made."""
        return finite_or_lowest(self.evaluate(points)), self.calls_for(points)

    def slopes(self, points: Array, scales: Array) -> tuple[Array, Array, int]:
        """As `values`, with the gradients too."""
        values, gradients = self.differentiate(points, scales)
        return values, gradients, self.calls_for(points) * self.gradient_cost

    def steps(self, count: int, step: Step, given: Tree, carry: T) -> tuple[T, Array]:
        """The carry after so many steps, and the calls made. An accelerator is waited for once."""
        if self.send is not None:
            return self.send(count, step, given, carry)
        if count == 1:
            return step(self, given, 0, carry)

        def counted(number: Array, both: tuple[T, Array]) -> tuple[T, Array]:
            moved, calls = step(self, given, number, both[0])
            return moved, both[1] + calls

        return repeat(count, counted, (carry, self.xp.zeros((), self.dtype)))

    def padded(self, rows: T, count: int, size: int) -> T:
        """Steps that are sent compile for each shape, so their `count` rows repeat up to `size`."""
        return take(rows, np.arange(max(size, count)) % count) if self.send else rows

    def climbs(self, points: Array, scales: Array, normals: Array = None) -> tuple[Ends, Array]:
        """Where L-BFGS leads from each point, given its scales, and the calls made."""
        normals = 0 * scales if normals is None else normals
        ends, num_steps = self.climb(self.sizes.climb_steps, points, scales, normals)
        return ends, num_steps.astype(self.dtype) * (self.population * self.gradient_cost)
