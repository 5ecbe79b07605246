"""The Gaussian mixture and the regions that it defines."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, full_precision, logsumexp, namespace, softmax
from raptor_jax.mixture.factors import factorize, gaussian_scores, squared_distances


class Mixture(NamedTuple):
    """A mixture of K Gaussians on flat vectors of length d.

    Its density is q(x) = sum over k of `weights[k]` N(x; `means[k]`, `covariances[k]`). The
    paper writes the weights as beta. The methods take points with any leading axes.

    Example:
        >>> mixture = rj.Mixture(
        ...     jnp.array([0.9, 0.1]), jnp.array([[-1.0], [1.0]]), jnp.ones((2, 1, 1))
        ... )
        >>> x = jnp.array([0.5])
        >>> int(mixture.region(x)), int(mixture.responsibilities(x).argmax())
        (1, 0)
    """

    weights: Float[Array, " K"]
    means: Float[Array, "K d"]
    covariances: Float[Array, "K d d"]

    def logdensity(self, x: Float[Array, "... d"]) -> Float[Array, "..."]:
        """log q(x)."""
        constant = np.shape(self.means)[1] / 2 * math.log(2 * math.pi)
        return logsumexp(_scores(self, x, weighted=True)) - constant

    def responsibilities(self, x: Float[Array, "... d"]) -> Float[Array, "... K"]:
        """The probability of each component given x: the paper's nu."""
        shares = softmax(_scores(self, x, weighted=True))
        return namespace(shares).moveaxis(shares, 0, -1)

    def region(self, x: Float[Array, "... d"]) -> Int[Array, "..."]:
        """The component whose own density is highest at x. The weights play no part."""
        return _scores(self, x, weighted=False).argmax(0)

    def region_slice(
        self, point: Float[Array, " d"], axes: Sequence[int], grid: Float[Array, "... axes"]
    ) -> Int[Array, "..."]:
        """The regions along a slice: `axes` take the values in `grid`, the rest stay at `point`."""
        xp = namespace(self, point, grid)
        point, grid = xp.asarray(point), xp.asarray(grid)
        if grid.shape[-1:] != (len(axes),) or not all(0 <= axis < len(point) for axis in axes):
            raise ValueError(
                f"axes must lie in range({len(point)}) and grid must end in an axis of their "
                f"number, but got axes {tuple(axes)} and shape {grid.shape}. Stack one value per "
                "axis along the grid's last dimension."
            )
        columns = [xp.broadcast_to(value, grid.shape[:-1]) for value in point]
        for column, axis in enumerate(axes):
            columns[axis] = grid[..., column]
        return self.region(xp.stack(columns, axis=-1))

    def marginal_mean(self) -> Float[Array, " d"]:
        """The mean of the whole mixture."""
        xp = namespace(self)
        return (xp.asarray(self.weights)[:, None] * xp.asarray(self.means)).sum(0)

    def marginal_covariance(self) -> Float[Array, "d d"]:
        """The covariance of the whole mixture: the paper's Sigma^w."""
        weights, means, covariances = map(namespace(self).asarray, self)
        offsets = means - self.marginal_mean()[None]
        spreads = covariances + offsets[:, :, None] * offsets[:, None, :]
        return (weights[:, None, None] * spreads).sum(0)


@full_precision
def _scores(mixture: Mixture, x: Array, weighted: bool) -> Float[Array, "K ..."]:
    xp = namespace(mixture, x)
    x = xp.asarray(x)
    weights, means, covariances = map(xp.asarray, mixture)
    if x.shape[-1:] != means.shape[1:]:
        raise ValueError(
            f"x must end in an axis of the mixture's dimension, {means.shape[1]}, but got shape "
            f"{x.shape}. Flatten each position to a vector."
        )
    factors = factorize(covariances * 1.0)
    distances = squared_distances(means, factors, x.reshape(-1, x.shape[-1]).T)
    scores = gaussian_scores(factors.log_scales, distances)
    if weighted:
        with np.errstate(divide="ignore"):
            scores = scores + xp.log(weights)[:, None]
    return scores.reshape(weights.shape + x.shape[:-1])
