"""A model as a job for the driver."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from raptor_jax.base.backend import Array
from raptor_jax.driver.binding import NoSupportError
from raptor_jax.driver.inputs import read_domain
from raptor_jax.driver.job import Job
from raptor_jax.interop.numpyro.model import Model, Sites, evaluate, with_data
from raptor_jax.interop.numpyro.prior import PriorDraws


def job_for(key: Any, model: Model, prior: PriorDraws, given: list[Array], **options: Any) -> Job:
    """Its aux is (latent, deterministic, log joint). `given` holds the user's own starts."""

    def logdensity_fn(model: Model, sampled: Sites) -> tuple:
        return evaluate(model, prior.gaps.opened(sampled), prior.gaps.logdensity(sampled))

    position, starts = map(prior.gaps.closed, prior[:2])
    domain = read_domain(position, None, starts, None).with_drawn(given)
    function, args = with_data(logdensity_fn, model, prior.is_data_traced)
    return Job.of(key, function, domain, args=args, has_aux=True, **options)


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
