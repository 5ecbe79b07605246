"""Sites on a circle, which are sampled as periodic angles.

NumPyro maps such a site's interval onto the whole line, which cuts any mode at its ends in two.
Under `CircularReparam` it repeats the density along the line for ever.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from raptor_jax.base.backend import Array, namespace
from raptor_jax.interop.numpyro.model import Sites


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Circles:
    bounded: tuple[str, ...] = ()
    unwrapped: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return *self.bounded, *self.unwrapped

    def closed(self, free: Sites) -> Sites:
        """The angles, from NumPyro's unconstrained values."""
        xp = namespace(free)
        angles = {name: np.pi * xp.tanh(free[name] / 2) for name in self.bounded}
        return free | {
            name: _wrapped(x) for name, x in (free | angles).items() if name in self.names
        }

    def opened(self, sampled: Sites) -> Sites:
        """The inverse."""
        xp = namespace(sampled)
        return sampled | {name: 2 * xp.arctanh(_share(sampled[name])) for name in self.bounded}

    def logdensity(self, sampled: Sites) -> Array:
        """Takes NumPyro's Jacobian out again."""
        shares = (_share(sampled[name]) for name in self.bounded)
        return -sum((np.log(np.pi / 2) + jnp.log1p(-x) + jnp.log1p(x)).sum() for x in shares)


def _wrapped(angles: Array) -> Array:
    return np.pi * _share(angles)


def _share(angles: Array) -> Array:
    """Of half a turn, strictly between -1 and 1."""
    xp, most = namespace(angles), 1 - 4 * float(np.finfo(angles.dtype).eps)
    return xp.clip(angles / np.pi - 2 * xp.round(angles / (2 * np.pi)), -most, most)
