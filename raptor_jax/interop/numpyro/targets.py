"""A model as a target."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from raptor_jax.base.backend import Array
from raptor_jax.engine.binding import NoSupportError
from raptor_jax.interop.numpyro.model import Model, Sites, evaluate, with_data
from raptor_jax.interop.numpyro.observations import describe
from raptor_jax.interop.numpyro.prior import PriorDraws
from raptor_jax.target.inputs import read_domain
from raptor_jax.target.target import Target, Variables


def target_for(model: Model, prior: PriorDraws, given: list[Array]) -> Target:
    """`given` holds the user's own starts."""
    gaps = prior.gaps

    def logdensity_fn(model: Model, sampled: Sites) -> tuple:
        return evaluate(model, gaps.opened(sampled), gaps.logdensity(sampled))

    def place(sampled: Sites) -> Sites:
        sites = model.constrain(free := gaps.opened(sampled))
        return {name: sites[name] for name in free}

    position, starts = map(gaps.closed, prior[:2])
    domain = read_domain(position, None, starts, None).with_drawn(given)
    function, args = with_data(logdensity_fn, model, prior.is_data_traced)
    described = functools.partial(describe, model, prior.is_data_traced)
    variables = Variables(place, described, prior.improper, dict.fromkeys(prior.angles, 2 * np.pi))
    return Target.of(function, domain, args, has_aux=True, variables=variables)


@contextlib.contextmanager
def naming_sites(model: Model, prior: PriorDraws) -> Iterator[None]:
    """If the density turns out to be finite nowhere, say which sites are to blame."""
    try:
        yield
    except NoSupportError as error:
        sites = model.constrain(prior.position)
        trace = model.trace({name: sites[name] for name in prior.position})
        names = [
            repr(name)
            for name, site in trace.items()
            if site["type"] == "sample"
            and not np.isfinite(site["fn"].log_prob(site["value"])).all()
        ]
        if not names:
            raise
        raise ValueError(
            f"The model's log density must be finite somewhere, but that of {', '.join(names)} is "
            "not. Check the parameters of its distribution, and look for data that is NaN or "
            "outside its support. If the support is only small, pass a point inside in starts."
        ) from error
