"""Where to begin looking for the mass."""

from typing import NamedTuple

from jaxtyping import Bool, Float

from raptor_jax.base.backend import Array


class Hints(NamedTuple):
    """Where the user pointed, on the unconstrained scale."""

    centre: Float[Array, " d"]
    spread: Float[Array, " d"]
    starts: Float[Array, "d n"]
    """Each of these is climbed from."""
    is_prior: Bool[Array, " d"]
    """Where the centre and spread are a prior's: a logistic's in a box, and else a Gaussian's."""
    limits: Float[Array, "2 d"]
    """Below and above these, positions can no longer be told apart."""
