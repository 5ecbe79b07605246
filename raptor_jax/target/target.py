"""All that is known of a problem before any run. An adapter's one job is to build this."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from raptor_jax.base import checks
from raptor_jax.base.backend import Array, Tree, is_traced, without_derivatives
from raptor_jax.space.exchanges import Guess, Symmetries
from raptor_jax.space.integers import Treatment
from raptor_jax.space.layout import Layout
from raptor_jax.target.callbacks import BlackBox, box_of
from raptor_jax.target.density import call, capture_density
from raptor_jax.target.derivatives import held_fixed
from raptor_jax.target.inputs import Domain
from raptor_jax.target.summing import owners_of
from raptor_jax.target.tracing.capturing import Arguments, Capture, split_args
from raptor_jax.target.treating import treated

_INSET = 1e-9  # of a period, so that its two ends are told apart


class Variables(NamedTuple):
    """What an adapter knows of its model, whose aux is (variables, deterministics, log joint).

    Attributes:
        place: from one sampled position to the variables.
        reference: from one sampled position to its log density, by the library alone.
        describe: from their draws to a `result.description.Description`.
        improper: the names of those whose priors do not integrate to one.
        periods: of those that are angles.
    """

    place: Callable[[Tree], dict[str, Array]]
    reference: Callable[[Tree], Array]
    describe: Callable[[dict[str, Array]], Any]
    improper: tuple[str, ...]
    periods: Mapping[str, float]


class Presentation(NamedTuple):
    """How the draws of what was sampled become the user's own. A checkpoint stores it.

    Attributes:
        has_prior: or integers. The aux is then as in `density.capture_density`.
        is_model: the aux is then as in `Variables`.
        periods: of the user's coordinates, if those are not the ones that are sampled.
    """

    has_prior: bool = False
    is_model: bool = False
    improper: tuple[str, ...] = ()
    periods: tuple[float, ...] | None = None
    symmetries: Symmetries = Symmetries()
    treatment: Treatment = Treatment()

    def split(self, aux: Tree) -> tuple[Tree, Tree]:
        """The user's positions, or `None` if they are what was sampled; and the user's aux."""
        return aux[:2] if self.is_model else aux[::2] if self.has_prior else (None, aux)


@dataclasses.dataclass(frozen=True)
class Target:
    domain: Domain
    density: Capture
    arguments: Arguments
    has_aux: bool
    has_callbacks: bool
    presentation: Presentation
    variables: Variables | None
    box: BlackBox | None
    """If the density is nothing but a black box."""
    num_spent: int
    """The calls made so far."""
    remake: Callable[..., "Target"]
    """The same density on another domain."""
    call: Callable[..., tuple]
    """As `density.call`, of a point and the arguments."""
    guesses: tuple[Guess, ...] = ()
    """One for each sentence of the symmetries, if the run is to decide on them."""

    @classmethod
    def of(
        cls,
        logdensity_fn: Callable[..., Any],
        domain: Domain,
        args: tuple = (),
        has_aux: bool = False,
        max_evaluations: int | None = None,
        variables: Variables | None = None,
    ) -> "Target":
        checks.check_callable("logdensity_fn", logdensity_fn)
        box, most_calls = box_of(logdensity_fn), max_evaluations and -(-max_evaluations // 2)
        arguments = split_args(args, is_exact=box is not None)
        density, calls = capture_density(
            logdensity_fn, arguments, has_aux, domain, most_calls, variables is not None
        )
        if variables is None:
            has_prior = domain.prior is not None or domain.integers is not None
            shown = Presentation(has_prior, periods=_periods_under_prior(domain))
        else:
            periods = _periods_by_name(density.template.outputs[1][0], variables.periods)
            shown = Presentation(False, True, variables.improper, periods)
            domain = domain._replace(subject="The model's log density")
        arguments = arguments._replace(arrays=without_derivatives(arguments.arrays))
        flags = has_aux, bool(density.handle.callbacks)
        remake = functools.partial(
            cls.of, logdensity_fn, args=args, has_aux=has_aux, variables=variables
        )
        functions = remake, functools.partial(call, logdensity_fn, has_aux, domain)
        return cls(
            domain, held_fixed(density), arguments, *flags, shown, variables, box, calls, *functions
        )

    @property
    def is_traced(self) -> bool:
        return self.density.is_traced or is_traced(self.domain.space, self.domain.hints)

    @property
    def keeps_aux(self) -> bool:
        return self.has_aux or self.presentation.has_prior

    @property
    def carries_aux(self) -> bool:
        """A callback may answer differently each time, so its aux cannot be worked out later."""
        return self.has_aux and self.has_callbacks

    @property
    def place(self) -> Callable[[Tree], Tree] | None:
        """From a batch of sampled positions to the user's, unless they are the same."""
        domain, variables = self.domain, self.variables
        if domain.is_plain:
            return None if variables is None else jax.vmap(variables.place)

        def place(batch: Tree) -> Tree:
            positions = domain.placed(domain.layout.flatten(batch))[0]
            return positions if variables is None else jax.vmap(variables.place)(positions)

        return place

    def treated(self, treatment: Treatment, is_weighed: bool = False) -> "Target":
        """With some of its integers matched or summed, and no longer spread. See `Integers`."""
        if not treatment.rows:
            return self
        target = self.remake(treated(self.domain, treatment, is_weighed))
        presentation = self.presentation._replace(treatment=treatment)
        spent = -(-self.num_spent // treatment.num_calls) + target.num_spent
        return dataclasses.replace(target, presentation=presentation, num_spent=spent)

    def owners(self, points: Array, treatment: Treatment) -> tuple[int, ...]:
        """As `summing.owners_of`, from points on the unconstrained scale."""
        args, points = (
            self.arguments.joined(self.arguments.arrays),
            self.domain.space.constrain(points)[0].T,
        )
        assert self.domain.integers is not None
        points = self.domain.integers.rounded(points.astype(self.domain.layout.dtype))[0]
        points[:, list(treatment.rows)] = treatment.base
        return owners_of(lambda x: self.call(x, *args)[0], points, treatment)

    def spending(self, calls: int) -> "Target":
        return dataclasses.replace(self, num_spent=self.num_spent + calls)

    def without_data(self) -> "Target":
        """Only what shapes a program, which may then outlive the call."""
        nothing: dict[str, Any] = dict.fromkeys(
            ("density", "arguments", "variables", "box", "remake", "call")
        )
        return dataclasses.replace(self, domain=self.domain.without_data(), **nothing)


def _periods_by_name(shapes: dict, periods: Mapping[str, float]) -> tuple[float, ...] | None:
    filled = {name: np.full(leaf.shape, periods.get(name, 0.0)) for name, leaf in shapes.items()}
    return tuple(Layout.of(filled).flatten(filled).tolist()) if periods else None


def _periods_under_prior(domain: Domain) -> tuple[float, ...] | None:
    """How far each of the user's coordinates jumps at the seam of one that is sampled."""
    prior, space = domain.prior, domain.space
    if domain.is_plain or space.periods is None or is_traced(space, domain.hints):
        return None
    if domain.integers is not None and domain.integers.treatment.rows:
        return None  # as they were before the treatment
    if prior is None or prior.is_plain:
        return tuple(space.periods.tolist())
    middle = space.constrain(domain.hints.centre[:, None])[0].T.astype(float)
    is_moved, inset = np.diag(space.periods > 0)[space.periods > 0], _INSET * space.periods
    ends = space.lower.astype(float) + inset, space.upper.astype(float) - inset
    with jax.ensure_compile_time_eval():
        rows = (domain.layout.unflatten(np.where(is_moved, end, middle)) for end in ends)
        low, high = (Layout.of(x, 1).flatten(x) for x in (prior.on_host(x)[0] for x in rows))
    jumps = abs(high - low)
    # A point on a circle, given by its sine and cosine, comes round without a jump.
    is_jump = jumps > _INSET**0.5 * (abs(low) + abs(high) + jumps.max(1, keepdims=True))
    return tuple(np.where(is_jump, jumps, 0).max(0).tolist())
