"""A case's bounds in the forms that the peers need."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.case import Case


def log_box(case: Case) -> Callable[[jax.Array], jax.Array]:
    """Zero inside the case's box, and -inf outside."""
    lower, upper = case.bounds
    return lambda x: jnp.where(jnp.all((lower <= x) & (x <= upper)), 0.0, -jnp.inf)


class Unbounded:
    """The case on a flat vector without bounds: logits of intervals, and logs of half-lines."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self.is_boxed = case.position is None
        leaves, self._structure = jax.tree.flatten(
            case.bounds[0] if self.is_boxed else case.position
        )
        self._shapes = [np.shape(leaf) for leaf in leaves]
        self._ends = np.cumsum([np.size(leaf) for leaf in leaves])
        self.dimension = int(self._ends[-1])
        self._bounds = [(-np.inf, np.inf)] * len(leaves)
        if case.bounds is not None:
            self._bounds = list(zip(*map(jax.tree.leaves, case.bounds), strict=True))

    def starts(self, seed: int, count: int) -> np.ndarray:
        """Uniform over a box. Without one, uniform on (-2, 2), as NumPyro starts by default."""
        rng, shape = np.random.default_rng(seed), (count, self.dimension)
        return rng.logistic(size=shape) if self.is_boxed else rng.uniform(-2, 2, shape)

    def position(self, free: jax.Array) -> Any:
        return self._constrain(free)[0]

    def log_jacobian(self, free: jax.Array) -> jax.Array:
        return self._constrain(free)[1]

    def loglikelihood(self, free: jax.Array) -> jax.Array:
        return self._case.logdensity_fn(self.position(free))

    def logdensity(self, free: jax.Array) -> jax.Array:
        position, log_jacobian = self._constrain(free)
        return self._case.logdensity_fn(position) + log_jacobian

    def _constrain(self, free: jax.Array) -> tuple[Any, jax.Array]:
        leaves, log_jacobian = [], 0.0
        parts = jnp.split(free, self._ends[:-1])
        for part, shape, (lower, upper) in zip(parts, self._shapes, self._bounds, strict=True):
            leaf = part.reshape(shape)
            if np.isfinite(upper).all():
                log_jacobian += jnp.sum(leaf - 2 * jax.nn.softplus(leaf))
                leaf = lower + (upper - lower) * jax.nn.sigmoid(leaf)
            elif np.isfinite(lower).all():
                log_jacobian += leaf.sum()
                leaf = lower + jnp.exp(leaf)
            leaves.append(leaf)
        return self._structure.unflatten(leaves), log_jacobian
