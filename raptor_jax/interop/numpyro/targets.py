"""A model as a target."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np

from raptor_jax.base.backend import Array, without_derivatives
from raptor_jax.engine.binding import NoSupportError
from raptor_jax.interop.numpyro.circles import Circles
from raptor_jax.interop.numpyro.model import Model, Sites, evaluate, with_data
from raptor_jax.interop.numpyro.observations import describe
from raptor_jax.interop.numpyro.prior import PriorDraws
from raptor_jax.interop.numpyro.validity import faults
from raptor_jax.target.compiling import Program
from raptor_jax.target.inputs import read_domain
from raptor_jax.target.target import Target, Variables
from raptor_jax.target.tracing.capturing import split_args


def target_for(
    model: Model, prior: PriorDraws, given: list[Array], is_older: bool = False
) -> Target:
    """`given` holds the user's own starts. For `is_older`, see `checkpoints.reading`."""
    gaps, circles = prior.gaps, Circles() if is_older else prior.circles

    def opened(sampled: Sites) -> tuple[Sites, Array]:
        extra = gaps.logdensity(sampled) + circles.logdensity(sampled)
        return gaps.opened(circles.opened(sampled)), extra

    def logdensity_fn(model: Model, sampled: Sites) -> tuple:
        return evaluate(model, *opened(sampled), is_checked=not is_older)

    def place(sampled: Sites) -> Sites:
        sites = model.constrain(free := opened(sampled)[0])
        return {name: sites[name] for name in free}

    def plain(model: Model, sampled: Sites) -> Array:
        free, extra = opened(sampled)
        return model.logdensity(free, is_checked=False) + extra

    position, starts = (circles.closed(gaps.closed(sites)) for sites in prior[:2])
    lower, upper, periodic = (dict.fromkeys(circles.names, x) for x in (-np.pi, np.pi, True))
    if names := [name for name in prior.ends[0] if name in gaps.masks]:
        raise TypeError(
            f"The mask of the discrete site {names[0]!r} must be known, but is traced. Call "
            "sample_model outside jax.jit and jax.vmap."
        )
    ends = [gaps.closed(prior.position | own) for own in prior.ends]
    lower, upper = (
        x | {k: own[k] for k in prior.ends[0]} for x, own in zip((lower, upper), ends, strict=True)
    )
    integer = dict.fromkeys(prior.ends[0], True)
    domain = read_domain(position, (lower, upper), starts, periodic, integer).with_drawn(given)
    function, args = with_data(logdensity_fn, model, prior.is_data_traced)
    variables = Variables(
        place=place,
        reference=_by_jax_alone(*with_data(plain, model, prior.is_data_traced)),
        describe=functools.partial(describe, model, prior.is_data_traced),
        improper=prior.improper,
        periods=dict.fromkeys(prior.circles.names, 2 * np.pi),
    )
    return Target.of(function, domain, args, has_aux=True, variables=variables)


def _by_jax_alone(function: Callable[..., Array], args: tuple) -> Callable[[Sites], Array]:
    """With none of this library's tracing in between."""
    arguments = split_args(args)
    program = Program(lambda x, arrays: function(x, *arguments.joined(arrays)), is_brief=True)
    return lambda sampled: program(sampled, jax.device_put(without_derivatives(arguments.arrays)))


@contextlib.contextmanager
def naming_sites(model: Model, prior: PriorDraws) -> Iterator[None]:
    """If the density turns out to be finite nowhere, say which sites are to blame."""
    try:
        yield
    except NoSupportError as error:

        @jax.jit  # so that NumPyro leaves the parameters to be checked here
        def are_sound(free: Sites) -> dict[str, Array]:
            sites = model.constrain(free)
            trace = model.trace({name: sites[name] for name in free})
            invalid = faults(trace)
            return {
                name: jax.numpy.isfinite(site["fn"].log_prob(site["value"])).all()
                & jax.numpy.logical_not(invalid.get(name, False))
                for name, site in trace.items()
                if site["type"] == "sample"
            }

        found = are_sound(prior.typed(prior.position))
        names = [repr(name) for name, is_sound in found.items() if not is_sound]
        if not names:
            raise
        raise ValueError(
            f"The model's log density must be finite somewhere, but that of {', '.join(names)} is "
            "not. Check the parameters of its distribution, and look for data that is NaN or "
            "outside its support. If the support is only small, pass a point inside in starts."
        ) from error
