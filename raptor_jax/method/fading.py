"""When jumps are faded, and over how many steps."""

import jax.numpy as jnp
import numpy as np

from raptor_jax.base.backend import Array, namespace
from raptor_jax.method.chains import Fades
from raptor_jax.method.density import Density, either

_SHORTEST, _LONGEST = 8, 64  # leapfrog steps
_PLAIN, _FADED, _HOPELESS = 0.02, 0.3, 0.002  # rates of acceptance: two are enough, one is no use
_EVIDENCE_JUMPS = 32  # of each chain, if the density is cheap: log Z is then good to about 0.02


def is_wanted(density: Density, fades: Fades, has_modes: Array) -> Array:
    """Within one mode, only the evidence needs them."""
    wanted = _EVIDENCE_JUMPS * min(max(4 * density.sizes.cheapness, 1 / 8), 1)
    return (fades.length > 0) & (has_modes | (fades.count < wanted))


def tuned(density: Density, fades: Fades, is_trial: Array) -> tuple[Fades, Array]:
    """After a round of trial, the fades to go on with, and whether they need another."""
    (held, offered), length = fades.ratios, fades.length
    rate = jnp.nanmean(jnp.exp(jnp.minimum(offered - held, 0)))
    longest = _LONGEST * min(max(4 * density.sizes.cheapness, 1 / 4), 1) * bool(density.gradients)
    is_retried = is_trial & (rate < jnp.where(length > 0, _FADED, _PLAIN)) & (length < longest)
    length = jnp.where(is_retried, jnp.maximum(2 * length, _SHORTEST), length * (rate > _HOPELESS))
    return either(is_trial, Fades.of(density, length), fades), is_retried


def evidence_ratios(fades: Fades, at_draws: Array, at_points: Array) -> tuple[Array, Array]:
    """log p / q at draws from p, (chain, draw), and at points from q: the fades', if there are any.

    A NaN among the latter is to be skipped.
    """
    xp, (held, offered) = namespace(fades, at_draws), fades.ratios[..., : len(at_draws)]
    rows = np.arange(at_draws.shape[1]) % xp.clip(fades.count, 1, len(held))
    at_points = xp.append(xp.where(fades.count > 0, np.nan, at_points), offered)
    return xp.where(fades.count > 0, held[rows].T, at_draws), at_points
