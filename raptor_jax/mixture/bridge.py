"""Bridge sampling between the target and q (Meng and Wong, 1996)."""

from typing import NamedTuple

from jaxtyping import Float

from raptor_jax.base.backend import Array, logsumexp, namespace, normalize, while_loop


class Ratios(NamedTuple):
    """Values of log p - log q, and the weight of each in any number of separate estimates."""

    values: Float[Array, " n"]
    weights: Float[Array, "estimate n"]


def bridge_terms(log_ratios: Array, log_z: Array) -> Array:
    """p / (p + Z q). Its mean under q equals its complement's under p when Z is right."""
    return 0.5 + 0.5 * namespace(log_ratios).tanh((log_ratios - log_z) / 2)


def bridge(chains: Ratios, proposals: Ratios) -> Float[Array, " estimate"]:
    """The log of the mean of p / q under q, from draws of both p and q."""
    xp = namespace(chains, proposals)
    on_p, on_q = (normalize(ratios.weights.T) for ratios in (chains, proposals))
    log_on_p, log_on_q = xp.log(on_p), xp.log(on_q)

    def log_mean(log_weights: Array, gaps: Array) -> Array:
        """Of sigmoid(gaps), in logs so that a start far from the answer does no harm."""
        return logsumexp(log_weights + xp.minimum(gaps, 0) - xp.log(1 + xp.exp(-abs(gaps))))

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_z, _, number = carry
        above = log_mean(log_on_q, proposals.values[:, None] - log_z[None])
        below = log_mean(log_on_p, log_z[None] - chains.values[:, None])
        change = xp.where(xp.isfinite(above - below), above - below, 0)
        return log_z + change, change, number + 1

    def is_moving(carry: tuple[Array, Array, Array]) -> Array:
        return (abs(carry[1]).max() > 1e-3) & (carry[2] < 8)

    start = (on_p * xp.where(on_p > 0, chains.values[:, None], 0)).sum(0)
    return while_loop(is_moving, iterate, (start, xp.ones_like(start), xp.asarray(0)))[0]
