"""Priors with much of their mass where floats run out, such as Gamma(0.001, 0.001).

On a log or logit scale such a density goes on beyond the last float, as the power law that it has
become, and the likelihood gets that last float. The inverse sinh of that scale is what is sampled,
so that tails a thousand units long and a top one unit wide both fit.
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
_FARTHEST, _RUN = 300.0, 2.0  # on that scale: the last place that is tried, and the run for a slope
_SEARCHED = 4.0  # about the top. Most of the mass lies farther out, where no data leave any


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
    """On its open scale, a variable is `centre` plus `scale` times the sinh of what is sampled."""

    lower: Array
    upper: Array
    centre: Array
    scale: Array
    table: QuantileTable

    def inverse(self, x: Array) -> Array:
        return namespace(x).arcsinh((opened(x, self.lower, self.upper) - self.centre) / self.scale)

    def apply(self, free: Array) -> tuple[Array, Array]:
        most, ends = float(np.log(np.finfo(free.dtype).max)) / 2, last_floats(*self[:2], free.dtype)
        stretched = (self.centre + self.scale * jnp.sinh(jnp.clip(free, -most, most))).astype(
            free.dtype
        )
        x = closed(stretched, self.lower, self.upper).astype(free.dtype)
        return jnp.clip(x, *ends), self.table.logdensity(free).sum()


def open_up(
    logpdf: Function, lower: Array, upper: Array, quartiles: Float[Array, "3 ..."]
) -> tuple[Opened, Float[Array, "2 ..."], Array]:
    """The density, a range to search, and each variable's total mass."""
    is_free = (lower == -np.inf) & (upper == np.inf)
    width = np.where(np.isfinite(upper - lower), upper - lower, 1)
    first, last = (
        np.nan_to_num(np.log(_RESOLVED * abs(x) / width), posinf=-np.inf) for x in (lower, upper)
    )
    reach = np.where(is_free, np.exp(_FARTHEST / 2), _FARTHEST)
    first, last = np.maximum(first, -reach), -np.maximum(last, -reach)

    def exact(free: Array) -> Array:
        x = closed(free, lower, upper)
        gaps = np.where(lower > -np.inf, x - lower, 1), np.where(upper < np.inf, upper - x, 1)
        return logpdf(x) + np.log(gaps[0]) + np.log(gaps[1] / width)

    ends = exact(np.stack([first, first + _RUN, last, last - _RUN]))
    falls = np.where(is_free, np.inf, np.nan_to_num((ends[1::2] - ends[::2]) / _RUN, nan=np.inf))
    grid = np.linspace(first, last, 2 * int(_FARTHEST) + 1)
    heights = np.nan_to_num(exact(grid), nan=-np.inf, posinf=-np.inf)
    centre = np.where(
        is_free, quartiles[1], np.take_along_axis(grid, heights.argmax(0)[None], 0)[0]
    )
    scale = np.where(is_free, (quartiles[2] - quartiles[0]) / 2, 1)

    def extended(sampled: Array) -> Array:
        free = centre + scale * np.sinh(sampled)
        beyond = np.where(
            free < first,
            (first - free) * falls[0],
            np.where(free > last, (free - last) * falls[1], 0),
        )
        return exact(np.clip(free, first, last)) - beyond + np.log(scale * np.cosh(sampled))

    searched, everywhere = np.multiply.outer([-_SEARCHED, _SEARCHED], scale**0), np.inf * scale
    table = refined(tabulate(extended, -everywhere, everywhere, searched / 4), extended, None)
    return Opened(lower, upper, centre, scale, table), searched, table.masses()[1].sum(0)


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
