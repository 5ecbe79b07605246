"""Votes, which move the borders between components."""

import numpy as np
from jaxtyping import Bool, Float

from raptor_jax.base.backend import Array, namespace, repeat, softmax

_ITERATIONS = 50  # enough to move a vote by a factor of a thousand


def fit_votes(
    responsibilities: Float[Array, "K n"], is_right: Bool[Array, "K n"], sharpness: Array
) -> Array:
    """Log votes that give each point to one of the components that are right for it.

    This is iterative scaling (Darroch and Ratcliff, 1972), on the responsibilities to the power
    `sharpness`.
    """
    xp = namespace(responsibilities)
    scores = sharpness * xp.log(responsibilities)

    def rescale(_: Array, logs: Array) -> Array:
        terms = scores + logs[:, None]
        errors = softmax(xp.where(is_right, terms, -np.inf)) - softmax(terms)
        lacking, surplus = (xp.maximum(sign * errors, 0).sum(1) for sign in (1, -1))
        return logs + xp.log((lacking + 1) / (surplus + 1)) / 2

    logs = repeat(_ITERATIONS, rescale, xp.zeros_like(scores[:, 0]))
    return logs / sharpness
