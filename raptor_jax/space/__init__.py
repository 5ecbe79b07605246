"""A user's pytree, bounds and periods to and from a flat unconstrained vector."""
