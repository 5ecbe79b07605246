"""The evidence, by bridge sampling between the chains' draws and draws from q."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, divide, namespace
from raptor_jax.diagnostics.mixing import mixing
from raptor_jax.mixture.bridge import Ratios, bridge, chance_of_p

_MAX_DRAWS = 2**15  # more would not help: the error from the draws from q is then the larger
_WIDEST_GAP = 1e6


class Evidence(NamedTuple):
    """The log of the integral of exp(logdensity_fn) within the bounds, and its standard error."""

    value: Array
    error: Array


def log_evidence(
    chain_ratios: Float[Array, "chain draw"],
    proposal_ratios: Float[Array, " n"],
    is_paired: Array = False,
) -> Evidence:
    """From log p - log q at both kinds of draw; a NaN among the proposals' is skipped.

    The error is the delta method's (Frühwirth-Schnatter, 2004), with the chains' part taken from
    the spread between them. If the proposals were offered to those very chains, `is_paired`, the
    two parts err together.
    """
    xp, epsilon = namespace(chain_ratios, proposal_ratios), float(np.finfo(chain_ratios.dtype).eps)
    on_p = chain_ratios[:, :: min(-(-chain_ratios.size // _MAX_DRAWS), chain_ratios.shape[1])]
    if xp is np:
        on_p, proposal_ratios = on_p.astype(float, order="C"), proposal_ratios.astype(float)
    is_drawn = ~xp.isnan(proposal_ratios)
    on_q, count = xp.where(is_drawn, proposal_ratios, -np.inf), is_drawn.sum().astype(on_p.dtype)
    of_p, of_q = (Ratios(x.reshape(-1), xp.zeros(x.size, np.int32)) for x in (on_p, on_q))
    level = bridge(of_p, of_q, 1)[0]
    value = level + xp.log(on_p.size / count)

    chains, terms = mixing(chance_of_p(-on_p, -level)[:, :, None]), chance_of_p(on_q, level)
    mean = terms.sum() / count
    spread = xp.sqrt(xp.where(is_drawn, (terms - mean) ** 2, 0).sum()) / count
    first, second = divide(chains.error[0], chains.mean[0]), divide(spread, mean)
    variance = first**2 + second**2 + xp.where(is_paired, 2 * first * second, 0)
    # That variance holds only if many draws are mistaken. With few, log Z is only known to lie
    # between the typical ratios of the two sets.
    gap = xp.median(on_p) - xp.quantile(xp.maximum(on_q, level - _WIDEST_GAP), 0.5)
    variance += (gap / 2 * xp.exp(-terms.sum())) ** 2
    return Evidence(value, xp.sqrt(variance + (epsilon * value) ** 2))
