"""Weighted points, from which every family is refitted and labelled."""

from typing import NamedTuple

from jaxtyping import Float

from raptor_jax.base.backend import Array, logsumexp, namespace


class Weighted(NamedTuple):
    """Points that stand for the tempered target."""

    points: Float[Array, "d n"]
    values: Float[Array, " n"]
    """The log of that target, normalised."""
    weights: Float[Array, " n"]
    """These sum to one."""


def normalized(points: Array, values: Array, log_weights: Array) -> tuple[Weighted, Array]:
    """Also returns the log of the weights' sum."""
    log_z = logsumexp(log_weights)
    return Weighted(points, values - log_z, namespace(values).exp(log_weights - log_z)), log_z
