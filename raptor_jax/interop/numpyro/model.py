"""A NumPyro model as a density on its unconstrained sites."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from numpyro import distributions, handlers
from numpyro.infer import util

from raptor_jax.base.backend import Array
from raptor_jax.interop.numpyro.validity import faults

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

    def fixed(self, sites: Sites) -> tuple[Callable[..., Any], Sites]:
        """The seeded function with the discrete sites set, and the other sites."""
        counts = {name: x for name, x in sites.items() if jax.numpy.result_type(x).kind == "i"}
        rest = {name: x for name, x in sites.items() if name not in counts}
        return handlers.substitute(self.seeded, data=counts), rest

    def logdensity(self, free: Sites, is_checked: bool = True) -> Array:
        """The log joint density plus the log Jacobian. Its integral is the evidence."""
        function, free = self.fixed(free)
        traced = handlers.trace(function)
        value = -util.potential_energy(traced, self.args, self.kwargs, free)
        for is_invalid in faults(traced.trace).values() if is_checked else ():
            value = jax.numpy.where(is_invalid, -jax.numpy.inf, value)
        return value

    def log_jacobian(self, free: Sites, latent: Sites) -> Array:
        """From the two densities of the model without its data, which cost little."""
        observed = set[str]()

        def note(site: dict) -> bool:
            if site["type"] == "sample" and site["is_observed"]:
                observed.add(site["name"])
            return site.get("name") in observed

        prior = util.log_density(handlers.block(self.seeded, note), *self[1:], latent)[0]
        # The Jacobian's terms are observed sites too.
        function, free = self.fixed(free)
        blocked = handlers.block(function, lambda site: site.get("name") in observed)
        return -util.potential_energy(blocked, *self[1:], free) - prior

    def constrain(self, free: Sites) -> Sites:
        """The latent and the deterministic sites."""
        function, rest = self.fixed(free)
        sites = free | util.constrain_fn(function, self.args, self.kwargs, rest, True)
        # `obs_mask` parts a site in two. Its latent half shows the data where there is any.
        for name in free:
            whole = name.removesuffix("_unobserved")
            if whole in sites and self._is_parted(sites, whole, free):
                sites[name] = sites[whole]
        return sites

    def trace(self, latent: Sites) -> dict[str, dict]:
        """Every site, given the latent ones on the constrained scale."""
        function = handlers.trace(handlers.substitute(self.seeded, data=latent))
        return function.get_trace(*self.args, **self.kwargs)

    def _is_parted(self, sites: Sites, name: str, free: Sites) -> bool:
        latent = {name: sites[name] for name in free}
        return name not in free and f"{name}_observed" in self.trace(latent)


def is_latent(site: dict) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def masked_terms(site: dict) -> Array | None:
    """Which entries of a site's value a mask takes out, if it has one; event axes are left off."""
    layer, found = site["fn"], None
    while isinstance(layer, _WRAPPERS):
        if isinstance(layer, distributions.MaskedDistribution):
            rank = jax.numpy.ndim(site["value"]) - layer.event_dim
            shape = jax.numpy.shape(site["value"])[: max(rank, 0)]
            own = (layer._mask ^ True) | jax.numpy.zeros(shape, bool)
            found = own if found is None else own | widened(found, own.shape)
        layer = layer.base_dist
    return found


def widened(mask: Array, shape: tuple[int, ...]) -> Array:
    """`mask`, repeated along the further axes of `shape`."""
    return jax.numpy.broadcast_to(mask.reshape(mask.shape + (1,) * (len(shape) - mask.ndim)), shape)


_WRAPPERS = (
    distributions.MaskedDistribution,
    distributions.ExpandedDistribution,
    distributions.Independent,
)


def check_function(model: Any) -> None:
    if not callable(model):
        raise TypeError(
            f"model must be a function with numpyro.sample statements, but got "
            f"{type(model).__name__}. Pass the function itself, without calling it."
        )


def with_data(
    function: Callable[..., Any], model: Model, is_data_traced: bool
) -> tuple[Callable[..., Any], tuple]:
    """`function(model, *inputs)` as a function of the inputs and then of `args`, with those."""
    if not is_data_traced:
        return functools.partial(function, model), ()

    def with_args(*inputs: Any) -> Any:
        return function(Model(model.function, *inputs[-2:]), *inputs[:-2])

    return with_args, (model.args, model.kwargs)


def evaluate(
    model: Model, free: Sites, extra: Array = 0, is_checked: bool = True
) -> tuple[Array, tuple]:
    """The log density plus `extra`. Its aux is (latent sites, deterministic ones, log joint).

    That last is worked out from the log density, so the draws need no second pass over the data.
    """
    value, (free, extra) = (
        model.logdensity(free, is_checked) + extra,
        jax.lax.stop_gradient((free, extra)),
    )
    sites = model.constrain(free)
    latent = {name: sites.pop(name) for name in free}
    return value, (latent, sites, value - extra - model.log_jacobian(free, latent))
