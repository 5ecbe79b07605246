"""A NumPyro model as a density on its unconstrained sites."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from numpyro import handlers
from numpyro.infer import util

from raptor_jax.base.backend import Array

Sites = dict[str, Array]


class Model(NamedTuple):
    """A model function with its arguments."""

    function: Callable[..., Any]
    args: tuple
    kwargs: dict[str, Any]

    @property
    def seeded(self) -> Callable[..., Any]:
        """Every latent site is substituted, so the seed serves only to initialise `param` sites."""
        return handlers.seed(self.function, 0)

    def logdensity(self, free: Sites) -> Array:
        """The log joint density plus the log Jacobian. Its integral is the evidence."""
        return -util.potential_energy(self.seeded, self.args, self.kwargs, free)

    def constrain(self, free: Sites) -> Sites:
        """The latent and the deterministic sites."""
        return util.constrain_fn(self.seeded, self.args, self.kwargs, free, True)


def check_function(model: Any) -> None:
    if not callable(model):
        raise TypeError(
            f"model must be a function with numpyro.sample statements, but got "
            f"{type(model).__name__}. Pass the function itself, without calling it."
        )


def as_density(model: Model, is_data_traced: bool) -> tuple[Callable[..., tuple], tuple]:
    """`logdensity_fn` and `args` for `sample`. Its aux is (latent, deterministic, log joint)."""
    if is_data_traced:
        return functools.partial(_evaluate, model.function), (model.args, model.kwargs)
    return functools.partial(_evaluate, model.function, args=model.args, kwargs=model.kwargs), ()


def _evaluate(function: Callable, free: Sites, args: tuple, kwargs: dict) -> tuple:
    model = Model(function, args, kwargs)
    sites = model.constrain(jax.lax.stop_gradient(free))
    latent = {name: sites.pop(name) for name in free}
    log_joint, _ = util.log_density(model.seeded, args, kwargs, latent)
    return model.logdensity(free), (latent, sites, log_joint)
