"""Entries of latent sites that have no density, and so must not be sampled.

`obs_mask` adds a latent site of the data's full shape, and masks it wherever there is data. A mask
alone does not show a gap: `dist.Normal().mask(False)` is the usual way to impute a value whose
density comes from a later site. A gap is masked, and nothing in the model depends on it.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jax.scipy import stats

from raptor_jax.base.backend import Array, Tree, is_traced
from raptor_jax.interop.numpyro.model import Model, Sites, is_latent, masked_terms, widened


def _refuse_other_mask() -> None:
    raise ValueError(
        "The mask must be the one that warm-up saw, since it decides which values are sampled. "
        "Call warmup again, or make a new MCMC."
    )


def find_gaps(model: Model, trace: dict[str, dict], free: Sites) -> Sites:
    """For each masked site, the entries that one draw from the prior shows to be gaps."""
    terms = {name: masked_terms(site) for name, site in trace.items() if is_latent(site)}
    masks = {k: widened(mask, free[k].shape) for k, mask in terms.items() if mask is not None}
    if not masks:
        return {}

    def effects(free: Sites) -> list[Array]:
        sites = model.constrain(free)
        trace = model.trace({name: sites.pop(name) for name in free}).values()
        terms = [site["fn"].log_prob(site["value"]) for site in trace if site["type"] == "sample"]
        return jax.tree.leaves((model.logdensity(free), terms, sites))

    # All go through the same code, so that equal inputs round alike.
    variants = [free, *(free | {name: free[name] + mask} for name, mask in masks.items())]
    found = jax.lax.map(effects, jax.tree.map(lambda *leaves: jnp.stack(leaves), *variants))
    return {
        name: mask & jnp.stack([jnp.array_equal(x[0], x[i], equal_nan=True) for x in found]).all()
        for i, (name, mask) in enumerate(masks.items(), 1)
    }


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["indices", "masks"], meta_fields=["shapes"]
)
@dataclasses.dataclass(frozen=True)
class Gaps:
    """A site with gaps is sampled as the vector of its other entries.

    A traced mask cannot set a shape. Its gaps are sampled, from a density that integrates to one.
    """

    indices: Sites
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    masks: Sites

    @classmethod
    def of(cls, masks: Sites) -> "Gaps":
        if is_traced(masks):
            return cls({}, (), masks)
        masks = {name: np.asarray(mask) for name, mask in masks.items() if np.any(mask)}
        indices = {name: np.flatnonzero(~mask).astype(np.int32) for name, mask in masks.items()}
        return cls(indices, tuple((name, mask.shape) for name, mask in masks.items()), {})

    def closed(self, free: Sites) -> Sites:
        """What is sampled of whole sites, which may have leading axes."""
        free = dict(free)
        for name, shape in self.shapes:
            leading = free[name].shape[: free[name].ndim - len(shape)]
            free[name] = free[name].reshape(*leading, -1)[..., self.indices[name]]
        return free

    def opened(self, sampled: Sites) -> Sites:
        """The inverse, with zeros in the gaps."""
        free = dict(sampled)
        for name, shape in self.shapes:
            *leading, _ = sampled[name].shape
            zeros = jnp.zeros((*leading, math.prod(shape)), sampled[name].dtype)
            free[name] = (
                zeros.at[..., self.indices[name]].set(sampled[name]).reshape(*leading, *shape)
            )
        return free

    def check(self, model: Model, free: Sites) -> None:
        """Inside a program: stop it if the model's mask no longer covers the gaps."""
        sites = model.constrain(free)
        trace = model.trace({name: sites[name] for name in free})
        is_covered = jnp.array(True)
        for name, shape in self.shapes:
            mask = masked_terms(trace[name])
            mask = widened(jnp.array(False) if mask is None else mask, shape).ravel()
            is_covered &= mask.at[self.indices[name]].set(True).all()
        jax.lax.cond(is_covered, lambda: None, lambda: io_callback(_refuse_other_mask, None))

    def logdensity(self, sampled: Sites) -> Tree:
        """Of the gaps that are sampled."""
        return sum(stats.norm.logpdf(sampled[k]).sum(where=mask) for k, mask in self.masks.items())
