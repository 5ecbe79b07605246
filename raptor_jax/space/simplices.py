"""The usual ways to write K shares as K - 1 free numbers. Each has equal shares at zero.

Exchanging two shares keeps volume in all of them, so it changes no Jacobian.
"""

import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, namespace

KINDS = "sticks", "centred", "last", "first"
"""Stick breaking, as NumPyro has it; logs that sum to zero, as PyMC; and logs against one share."""


def _shifts(like: Float[Array, "m count n"]) -> Float[Array, "1 count 1"]:
    return np.log(np.arange(like.shape[1], 0, -1), dtype=like.dtype)[None, :, None]


def to_logs(kind: str, free: Float[Array, "m K-1 n"]) -> Float[Array, "m K n"]:
    """The logs of the shares, up to a constant."""
    xp = namespace(free)
    zero = xp.zeros_like(free[:, :1])
    if kind == "sticks":
        odds = free - _shifts(free)
        rests = xp.concatenate([zero, -xp.logaddexp(0, odds).cumsum(1)], 1)
        return rests + xp.concatenate([-xp.logaddexp(0, -odds), zero], 1)
    last = -free.sum(1, keepdims=True) if kind == "centred" else zero
    return xp.concatenate([zero, free] if kind == "first" else [free, last], 1)


def from_logs(kind: str, logs: Float[Array, "m K n"]) -> Float[Array, "m K-1 n"]:
    if kind == "sticks":
        rests = namespace(logs).logaddexp.accumulate(logs[:, ::-1], 1)[:, -2::-1]
        return logs[:, :-1] - rests + _shifts(rests)
    if kind == "first":
        return logs[:, 1:] - logs[:, :1]
    return logs[:, :-1] - (logs.mean(1, keepdims=True) if kind == "centred" else logs[:, -1:])
