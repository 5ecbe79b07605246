"""What ArviZ needs of a model: its plates, its data, and the terms of its log likelihood."""

import jax
import jax.numpy as jnp
from numpyro import distributions

from raptor_jax.interop.numpyro.model import Model, Sites, masked_terms, with_data
from raptor_jax.result.description import Description


def describe(model: Model, is_data_traced: bool, draws: Sites) -> Description:
    plates = {}

    def observe(model: Model, latent: Sites) -> tuple[Sites, Sites, Sites]:
        trace = model.trace(latent)
        sites = {k: s for k, s in trace.items() if s["type"] in ("sample", "deterministic")}
        plates.update({name: _plates_of(site) for name, site in sites.items()})
        observed = {name: site for name, site in sites.items() if site.get("is_observed")}
        data = {name: site for name, site in observed.items() if not _is_factor(site)}
        terms, is_counted = {}, {}
        for name, site in observed.items():
            terms[name], mask = site["fn"].log_prob(site["value"]), masked_terms(site)
            mask = jnp.zeros((), bool) if mask is None else mask
            mask = mask.all(tuple(range(terms[name].ndim, mask.ndim)))
            is_counted[name] = ~jnp.broadcast_to(mask, terms[name].shape)
        return terms, {name: jnp.asarray(site["value"]) for name, site in data.items()}, is_counted

    function, args = with_data(observe, model, is_data_traced)
    return Description.of(function, args, draws, plates, {})


def _is_factor(site: dict) -> bool:
    layer = site["fn"]
    while hasattr(layer, "base_dist"):
        layer = layer.base_dist
    return isinstance(layer, distributions.Unit | distributions.Delta)


def _plates_of(site: dict) -> tuple[str | None, ...]:
    """The plate along each axis of the site's value, or `None`."""
    leaves, frames = jax.tree.leaves(site["value"]), site.get("cond_indep_stack") or ()
    shape = jnp.shape(leaves[0]) if len(leaves) == 1 else ()
    # Plates count back from the event axes. A deterministic site does not say how many it has.
    counts = [site["fn"].event_dim] if site["type"] == "sample" else range(len(shape))
    for count in counts:
        axes = {len(shape) - count + frame.dim: frame for frame in frames}
        names = {i: frame.name for i, frame in axes.items() if i >= 0 and shape[i] == frame.size}
        if names:
            return tuple(map(names.get, range(len(shape))))
    return ()
