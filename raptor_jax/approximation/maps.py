"""A mixture of transport maps: each mode is a standard normal z, carried through some layers.

    x = conditional(frame(centre + scales * linear(warp(z))))

`warp` bends each coordinate. `linear` is of low rank, or dense. The frame of any wells and the
conditional layers are shared by all modes. Each component is cut off at the edge of its own region,
so only one map is evaluated at any point (compare Parno and Marzouk, 2018).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.approximation import warps
from raptor_jax.approximation.conditional import Conditional
from raptor_jax.approximation.linear import Dense, Diagonal, LowRank
from raptor_jax.approximation.product import Wells
from raptor_jax.approximation.protocol import Chart, Layer
from raptor_jax.base.backend import Array, finite_or_lowest, in_pieces, namespace, softmax, take
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.space.periodic import Window

_ROBUST = 3.0
_ONLY = np.zeros(1, np.int32)


class Maps(NamedTuple):
    """One row for each component. An empty row has no weight."""

    weights: Float[Array, " K"]
    centres: Float[Array, "K d"]
    scales: Float[Array, "K d"]
    directions: Float[Array, "K r d"]
    """Orthonormal, or zero."""
    stretches: Float[Array, "K r"]
    quantiles: Float[Array, "K d knot"] | None = None
    """The tables of the warps, if there are any."""
    wells: Wells | None = None
    roots: Float[Array, "K d d"] | None = None
    inverse_roots: Float[Array, "K d d"] | None = None
    """Dense matrices of determinant one, in place of any stretches."""
    conditional: Conditional | None = None
    window: Window | None = None
    """The one turn of each periodic coordinate that the maps cover."""

    @classmethod
    def diagonal(cls, centre: Float[Array, " d"], scales: Float[Array, " d"]) -> "Maps":
        no_directions = np.zeros((1, 0, len(centre)))
        return cls(np.ones(1), centre[None], scales[None], no_directions, np.ones((1, 0)))

    def alone(self, index: Array) -> "Maps":
        """One component, with all of the weight."""
        shared = {name: getattr(self, name) for name in ("wells", "conditional", "window")}
        own = take(self._replace(**dict.fromkeys(shared)), namespace(index).asarray(index)[None])
        return own._replace(weights=0 * own.weights + 1, **shared)

    def with_root(self, root: Float[Array, "d d"]) -> "Maps":
        """A lone component, with `root` for its scales and linear layer together."""
        lengths = np.linalg.norm(root, axis=1)
        scales = lengths * np.exp(np.linalg.slogdet(root / lengths[:, None])[1] / len(root))
        root = root / scales[:, None]
        plain = Maps.diagonal(self.centres[0], scales)._asdict()
        linear = {name: plain[name] for name in ("scales", "directions", "stretches")}
        return self._replace(**linear, roots=root[None], inverse_roots=np.linalg.inv(root)[None])

    @property
    def full_roots(self) -> Float[Array, "K d d"]:
        """The scales and the linear layer as one matrix."""
        if self.roots is not None:
            return self.scales[..., None] * self.roots
        identity = np.eye(self.centres.shape[1], dtype=self.centres.dtype)
        roots = (
            identity[None] + self.directions.mT * (self.stretches - 1)[:, None] @ self.directions
        )
        return self.scales[..., None] * roots

    @property
    def shared_layers(self) -> tuple[Layer, ...]:
        wells = self.wells
        frame = () if wells is None else (Dense(wells.frame[None], wells.inverse[None], _ONLY),)
        return *frame, *(() if self.conditional is None else (self.conditional,))

    def regions(self, points: Float[Array, "d n"]) -> Int[Array, " n"]:
        """The component whose Gaussian, with no warp and no weight, is highest at each point.

        Warps allow heavy tails, in which one far coordinate must not outvote all the rest. So with
        warps, each coordinate's term goes straight on from `_ROBUST` deviations (Huber, 1964).
        """
        xp = namespace(self, points)
        if len(self.weights) == 1:
            return xp.zeros(points.shape[1], np.int32)
        points = Chart(self.shared_layers).pull(points)

        def summed(whitened: Array) -> Array:
            near = whitened if self.quantiles is None else xp.clip(whitened, -_ROBUST, _ROBUST)
            return (near * (2 * whitened - near)).sum(1)

        def offsets_of(centres: Array, scales: Array) -> Array:
            return (points[None] - centres[..., None]) * (1 / scales)[..., None]

        def dense(centres: Array, scales: Array, inverses: Array) -> Array:
            return summed(inverses @ offsets_of(centres, scales))

        def low_rank(centres: Array, scales: Array, directions: Array, stretches: Array) -> Array:
            offsets, rows = offsets_of(centres, scales), directions / scales[:, None]
            along = (rows.reshape(-1, len(points)) @ points).reshape(*rows.shape[:2], len(points.T))
            along -= (rows * centres[:, None]).sum(2, keepdims=True)
            if self.quantiles is None:
                return (offsets**2).sum(1) + ((stretches**-2 - 1)[..., None] * along**2).sum(1)
            return summed(offsets + directions.mT @ ((1 / stretches - 1)[..., None] * along))

        if self.roots is None:
            distances = in_pieces(low_rank, points, *self[1:5])
        else:
            distances = in_pieces(dense, points, self.centres, self.scales, self.inverse_roots)
        volumes = xp.log(self.scales).sum(1) + xp.log(self.stretches).sum(1)
        heights = xp.where(self.weights > 0, -volumes, -np.inf)
        return (heights[:, None] - distances / 2).argmax(0).astype(np.int32)

    def linear_layers(self, owners: Int[Array, " n"] = _ONLY) -> tuple[Layer, ...]:
        """Of these components, after their warps and before the shared layers."""
        xp, (size, rank, dimension) = namespace(self, owners), self.directions.shape
        owners = owners[:1] if size == 1 else owners
        volumes = xp.log(self.scales).sum(1)[owners]
        diagonal = Diagonal(self.centres[owners].T, self.scales[owners].T, volumes)
        if self.roots is not None:
            return Dense(self.roots, self.inverse_roots, owners), diagonal
        if not rank:
            return (diagonal,)
        is_own = xp.arange(size)[:, None, None] == owners[None, None]
        stretches = xp.where(is_own, self.stretches[..., None], 1).reshape(-1, len(owners))
        return LowRank(self.directions.reshape(-1, dimension), stretches), diagonal

    def chart(self, owners: Int[Array, " n"] = _ONLY, pieces: warps.Pieces | None = None) -> Chart:
        """The maps of these components. `pieces` saves working out `self.pieces` again."""
        layers = *self.linear_layers(owners), *self.shared_layers
        if (pieces := pieces or self.pieces) is None:
            return Chart(layers)
        xp, (size, dimension) = namespace(self, owners), self.centres.shape
        firsts = (owners[:1] if size == 1 else owners)[None] * dimension
        tables = firsts + xp.arange(dimension, dtype=np.int32)[:, None]
        return Chart((warps.Warp(pieces, tables), *layers))

    @property
    def pieces(self) -> warps.Pieces | None:
        return None if self.quantiles is None else warps.Pieces.of(self.quantiles)

    def logdensity(self, points: Float[Array, "d n"]) -> Float[Array, " n"]:
        points = points if self.window is None else self.window.unrolled(points)
        chart = self.chart(regions := self.regions(points))
        return chart.push(chart.pull(points))[1] + namespace(self).log(self.weights)[regions]

    def responsibilities(self, points: Float[Array, "d n"]) -> Float[Array, "K n"]:
        """As if no component were cut off. In NumPy."""
        points = points if self.window is None else self.window.unrolled(points)
        pieces = self.pieces
        charts = (self.chart(_ONLY + index, pieces) for index in range(len(self.weights)))
        terms = np.stack([chart.push(chart.pull(points))[1] for chart in charts])
        return softmax(finite_or_lowest(terms + np.log(self.weights)[:, None]))

    def mixture(self) -> Mixture:
        """Gaussians with the maps' means and covariances but for any funnel."""
        roots, means = self.full_roots, self.centres
        if self.quantiles is not None:
            chances = np.exp(-(warps.knots(self.quantiles.shape[2] - 1) ** 2) / 2)
            chances = (chances / chances.sum()).astype(means.dtype)
            middles = (self.quantiles @ chances)[..., None]
            means = means + (roots @ middles)[..., 0]
            roots = roots * ((self.quantiles - middles) ** 2 @ chances)[:, None] ** 0.5
        if self.wells is not None:
            means, roots = means @ self.wells.frame.T, self.wells.frame @ roots
        return Mixture(self.weights, means, roots @ roots.mT)
