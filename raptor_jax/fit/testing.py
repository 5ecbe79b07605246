"""Trying a density for structure, such as whether a map leaves it as it is."""

import numpy as np
from jaxtyping import Bool, Float

from raptor_jax.base.backend import Array
from raptor_jax.fit.problem import Problem
from raptor_jax.space.exchanges import Exchange

_ROUNDINGS = 32  # of the log density's own size: a long sum in another order differs by fewer
_MOST_CHANGE = 0.02  # where the mass is, no rounding excuses more: it would show in the weights
_ANGLE = 0.6  # radians; any that is no simple fraction of a turn


class Tester:
    """The density on the unconstrained scale, at points with any leading axes. It counts calls."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.cost = problem, 0
        self._epsilon = float(np.finfo(problem.chain_dtype).eps)

    def values(self, points: Float[Array, "... d n"]) -> Float[Array, "... n"]:
        flat = np.moveaxis(points, -2, 0).reshape(points.shape[-2], -1)
        values, calls = self.problem.values(flat)
        self.cost += calls
        return values.reshape(*points.shape[:-2], -1)

    def slack(self, values: Array) -> Array:
        return _ROUNDINGS * self._epsilon * (1 + abs(np.nan_to_num(values, neginf=0)))

    def agree(self, old: Array, new: Array, is_strict: bool = False) -> Bool[Array, "..."]:
        """Along the last axis. Far from the mass, a few points may be too ill conditioned."""
        slack = self.slack(old) + self._epsilon**0.5
        changes, is_inside = np.where(old == new, 0, abs(new - old)), np.isfinite(old)
        is_usual = ((changes <= slack) & is_inside).sum(-1) > is_inside.sum(-1) / 2
        return is_usual & ((changes <= _MOST_CHANGE).all(-1) if is_strict else True)

    def holds(self, exchange: Exchange, points: Array, is_strict: bool = False) -> bool:
        values = self.values(np.concatenate([points[None], exchange.images(points)]))
        return bool(self.agree(values[0], values[1:], is_strict).all())

    def turns(self, exchange: Exchange, points: Array) -> bool:
        """Whether the first two blocks can be rotated into each other, within their bounds."""
        space, columns = self.problem.space, exchange.columns(len(points))[:, :2].T
        if not columns.size:
            return False
        centres = space.constrain(np.zeros((len(points), 1)))[0]
        offsets = space.constrain(points)[0] - centres
        turned = offsets.copy()
        rotated = (offsets[columns[0]] + 1j * offsets[columns[1]]) * np.exp(1j * _ANGLE)
        turned[columns] = rotated.real, rotated.imag
        pair = np.stack([points, space.unconstrain(turned + centres)])
        values = self.values(pair) - np.stack([space.constrain(x)[1] for x in pair])
        return bool(self.agree(*values))
