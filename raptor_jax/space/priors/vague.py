"""Priors with much of their mass where floats run out, such as Gamma(0.001, 0.001).

Such a one is sampled on a log, logit or inverse sinh scale of its own. There its density goes on
beyond the last float, as the power law that it has become. The likelihood gets that last float.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, namespace
from raptor_jax.space.priors.tables import (
    Function,
    QuantileTable,
    closed,
    opened,
    refined,
    tabulate,
)

_RESOLVED = 1e-9  # of a bound: a gap so wide still has seven digits in float64
_FARTHEST, _RUN = 600.0, 2.0  # on that scale: the last place that is tried, and the run for a slope
_SEARCHED = 10.0  # about the top. Most of the mass lies farther out, where no data leave any


def last_floats(lower: Array, upper: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """With a little room, so that a reciprocal is finite too."""
    xp, limits = namespace(lower, upper), np.finfo(dtype)
    low, high = (
        xp.clip(xp.asarray(x, dtype), -limits.max / 8, limits.max / 8) for x in (lower, upper)
    )
    least = 8 * float(limits.tiny)
    return xp.maximum(xp.nextafter(low, high), low + least), xp.minimum(
        xp.nextafter(high, low), high - least
    )


class Opened(NamedTuple):
    """An unbounded variable is `centre` plus `scale` times the sinh of what is sampled."""

    lower: Array
    upper: Array
    centre: Array
    scale: Array
    table: QuantileTable | None = None

    @property
    def _is_free(self) -> Array:
        return (self.lower == -np.inf) & (self.upper == np.inf)

    def value(self, free: Array) -> Array:
        xp, most = namespace(self, free), float(np.log(np.finfo(free.dtype).max)) / 2
        stretched = self.centre + self.scale * xp.sinh(xp.clip(free, -most, most))
        return xp.where(self._is_free, stretched, closed(free, self.lower, self.upper))

    def inverse(self, x: Array) -> Array:
        shrunk = namespace(x).arcsinh((x - self.centre) / self.scale)
        return namespace(x).where(self._is_free, shrunk, opened(x, self.lower, self.upper))

    def apply(self, free: Array) -> tuple[Array, Array]:
        assert self.table is not None
        ends = last_floats(self.lower, self.upper, free.dtype)
        return jnp.clip(self.value(free).astype(free.dtype), *ends), self.table.logdensity(
            free
        ).sum()


def open_up(
    logpdf: Function, lower: Array, upper: Array, quartiles: Float[Array, "3 ..."]
) -> tuple[Opened, Float[Array, "2 ..."], Array]:
    """The density, a range to search, and each variable's total mass."""
    is_free = (lower == -np.inf) & (upper == np.inf)
    middle = np.where(is_free, quartiles[1], 0), np.where(is_free, quartiles[2] - quartiles[0], 1)
    scale = Opened(lower, upper, *middle)
    width = np.where(np.isfinite(upper - lower), upper - lower, 1)
    first, last = (
        np.nan_to_num(np.log(_RESOLVED * abs(x) / width), posinf=-np.inf) for x in (lower, upper)
    )
    reach = np.where(is_free, _FARTHEST / 4, _FARTHEST)
    first, last = np.maximum(first, -reach), -np.maximum(last, -reach)

    def exact(free: Array) -> Array:
        x = scale.value(free)
        gaps = (
            np.where(lower > -np.inf, x - lower, 1) * np.where(upper < np.inf, upper - x, 1) / width
        )
        slopes = np.where(is_free, scale.scale * np.cosh(free), gaps)
        return logpdf(x) + np.log(slopes)

    ends = exact(np.stack([first, first + _RUN, last, last - _RUN]))
    falls = np.nan_to_num((ends[1::2] - ends[::2]) / _RUN, nan=np.inf)

    def extended(free: Array) -> Array:
        beyond = np.maximum(first - free, 0) * falls[0] + np.maximum(free - last, 0) * falls[1]
        return exact(np.clip(free, first, last)) - beyond

    grid = np.linspace(first, last, 2 * int(_FARTHEST) + 1)
    top = np.take_along_axis(grid, np.nan_to_num(exact(grid), nan=-np.inf).argmax(0)[None], 0)[0]
    whole, ends = (
        (np.full_like(top, -np.inf), np.full_like(top, np.inf)),
        np.stack([top - 1, top + 1]),
    )
    table = refined(tabulate(extended, *whole, ends), extended, None)
    (free, masses), sides = table.masses(), np.reshape([-1, 1], (2, *[1] * top.ndim))
    spread = np.sqrt((masses * (free - top) ** 2).sum(0))
    return (
        scale._replace(table=table),
        top + sides * np.minimum(2 * spread, _SEARCHED),
        masses.sum(0),
    )


class Simplex(NamedTuple):
    """A Dirichlet distribution by stick breaking, in logs, where no share rounds to zero."""

    concentration: Float[Array, "... K"]

    @property
    def _shifts(self) -> Array:
        return np.log(np.arange(self.concentration.shape[-1] - 1, 0, -1))

    def inverse(self, x: Array) -> Array:
        xp, x = namespace(x), namespace(x).maximum(x, np.finfo(x.dtype).tiny)
        rests = xp.cumsum(x[..., ::-1], -1)[..., -2::-1]
        return xp.log(x[..., :-1] / rests) + xp.broadcast_to(self._shifts, rests.shape)

    def apply(self, free: Array) -> tuple[Array, Array]:
        odds = free - jnp.broadcast_to(self._shifts.astype(free.dtype), free.shape)
        zero, shares = jnp.zeros_like(free[..., :1]), jnp.asarray(self.concentration, free.dtype)
        rests = jnp.concatenate([zero, jax.nn.log_sigmoid(-odds).cumsum(-1)], -1)
        logs = rests + jnp.concatenate([jax.nn.log_sigmoid(odds), zero], -1)
        # The Jacobian is the product of all the shares.
        constant = jax.lax.lgamma(shares.sum(-1)).sum() - jax.lax.lgamma(shares).sum()
        x = jnp.maximum(jnp.exp(logs), 8 * float(np.finfo(free.dtype).tiny))
        return x, (shares * logs).sum() + constant
