"""What a result keeps of its fit, and that made ready for a new density. Nothing here calls one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.approximation.maps import Maps
from raptor_jax.approximation.protocol import Chart, Layer
from raptor_jax.base.backend import Array, count_labels, divide, namespace, resample, take
from raptor_jax.fit import settings
from raptor_jax.fit.labelling.modes import Partition
from raptor_jax.fit.outcome import Frozen
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.samplers.state import with_tuning
from raptor_jax.samplers.transported import transport_of
from raptor_jax.space.bounds import Space
from raptor_jax.space.periodic import wrap

_RIDGE = 1e-6  # beside terms of order one: it only keeps a mode with a few draws finite


class Seeds(NamedTuple):
    """Draws on the unconstrained scale, as many from a light mode as from a heavy one."""

    points: Float[Array, "n d"]
    values: Float[Array, " n"]
    labels: Int[Array, " n"]
    """Of each one's mode, or under transport maps of its map."""
    weights: Float[Array, " n"]

    @classmethod
    def of(
        cls, position: Array, logdensity: Array, labels: Array, size: int, space: Space
    ) -> "Seeds":
        """From draws of shape (chain, draw, ...) within the bounds, with labels below `size`."""
        xp, flat = namespace(position, labels), labels.reshape(-1).astype(np.int32)
        dtype = np.float64
        counts = count_labels(flat, size, xp.ones(len(flat), dtype))
        rows = resample(1 / counts[flat], min(settings.num_seeds(position.shape[2]), len(flat)))
        index, own = (rows // labels.shape[1], rows % labels.shape[1]), flat[rows]
        points = space.unconstrain(xp.asarray(position[index]).T)
        weights = divide(counts / len(flat), count_labels(own, size, xp.ones(len(own), dtype)))
        values = logdensity[index] + space.constrain(points)[1]
        return cls(points.T, xp.asarray(values), own, weights[own])


class Earlier(NamedTuple):
    seeds: Seeds
    frozen: Frozen | None
    """Unless no chains ran."""


class Anchors(NamedTuple):
    """Each mode's old draws, within any layers that the maps share, and what is fitted to them."""

    centres: Float[Array, "M d"]
    roots: Float[Array, "M d d"]
    inverses: Float[Array, "M d d"]
    offsets: Float[Array, "M d n"]
    values: Float[Array, "M n"]
    solvers: Float[Array, "M term n"]
    """Least squares for the `terms` of the whitened offsets."""
    optimism: Float[Array, " M"]
    """The factor by which those understate what they leave."""
    weights: Float[Array, " M"]
    owners: Int[Array, " K"]
    """The mode with which each component moves."""
    roughness: Float[Array, ""]
    """Of the old fit."""


def within(layers: tuple[Layer, ...], points: Array) -> tuple[Array, Array]:
    """The images under the layers, and the logs of the Jacobian's determinant."""
    total = 0 * points[0]
    for layer in layers:
        points, log_determinants = layer.push(points)
        total = total + log_determinants
    return points, total


def terms(normals: Float[Array, "M d n"], is_dense: bool) -> Float[Array, "M term n"]:
    """Of a quadratic: the linear ones, the squares or all the products, and a constant."""
    rows, columns = np.triu_indices(normals.shape[1]) if is_dense else (slice(None),) * 2
    products = -normals[:, rows] * normals[:, columns] / 2
    return np.concatenate([normals, products, np.ones_like(normals[:, :1])], 1)


def for_mixture(seeds: Seeds, mixture: Mixture, freedom: float, periods: Array | None) -> Anchors:
    names, labels = np.unique(seeds.labels, return_inverse=True)
    assignment = StudentMixture.of(mixture, np.float64(freedom), periods).assign(seeds.points.T)
    owners = (assignment.responsibilities @ (labels[:, None] == np.arange(len(names)))).argmax(1)
    centres, roots, points = [], [], seeds.points.T.copy()
    for mode in range(len(names)):
        shares = assignment.responsibilities[:, labels == mode].mean(1)
        centre = mixture.means[shares.argmax(), :, None]
        means = (centre + wrap(mixture.means.T - centre, periods)).T
        points[:, labels == mode] = centre + wrap(points[:, labels == mode] - centre, periods)
        centres.append(shares @ means)
        covariance = Mixture(shares, means, mixture.covariances).marginal_covariance()
        roots.append(np.linalg.cholesky(covariance))
    seeds = seeds._replace(points=points.T, labels=labels)
    return _anchors(seeds, np.array(centres), np.array(roots), owners, assignment.log_q, True)


def for_maps(seeds: Seeds, maps: Maps) -> Anchors:
    names, labels = np.unique(seeds.labels, return_inverse=True)
    outer = seeds.points.T if maps.window is None else maps.window.unrolled(seeds.points.T)
    points = Chart(maps.shared_layers).pull(outer)
    volumes = within(maps.shared_layers, points)[1]
    owners = (np.arange(len(maps.weights))[:, None] == names).argmax(1)
    seeds = Seeds(points.T, seeds.values + volumes, labels, seeds.weights)
    log_q, frames = maps.logdensity(outer) + volumes, take((maps.centres, maps.full_roots), names)
    return _anchors(seeds, *frames, owners, log_q, maps.roots is not None)


def _anchors(
    seeds: Seeds, centres: Array, roots: Array, owners: Array, log_q: Array, may_be_dense: bool
) -> Anchors:
    (size, d), distinct = centres.shape, np.unique(seeds.points, return_index=True, axis=0)[1]
    members = [np.sort(distinct[seeds.labels[distinct] == mode]) for mode in range(size)]
    most = max(map(len, members))
    is_dense = may_be_dense and settings.SEEDS_PER_TERM * (d + 1) * (d + 2) // 2 <= most
    num_terms = (d + 1) * (d + 2) // 2 if is_dense else 2 * d + 1
    count = min(max(settings.SEEDS_PER_TERM * num_terms, settings.LEAST_SEEDS), most)
    rows = np.array([own[np.arange(count) * len(own) // count] for own in members])
    counts = np.minimum(list(map(len, members)), count)

    # The draws' own middles and spreads, where they are many, correct those of the approximation.
    normals = np.linalg.solve(roots, seeds.points[rows].mT - centres[..., None])
    is_many = (counts >= settings.LEAST_SEEDS // 4)[:, None, None]
    middles = np.where(is_many, normals.mean(2, keepdims=True), 0)
    spreads = np.where(is_many, normals.std(2, keepdims=True), 1)
    centres, roots = centres + (roots @ middles)[..., 0], roots * spreads.mT
    design = terms(normals := (normals - middles) / spreads, is_dense)
    solvers = np.linalg.solve(design @ design.mT + _RIDGE * count * np.eye(num_terms), design)

    weights, ratios = np.bincount(seeds.labels, seeds.weights), (seeds.values - log_q)[rows]
    optimism = np.where(counts > 2 * num_terms, counts / np.maximum(counts - num_terms, 1), np.inf)
    frames = centres, roots, np.linalg.inv(roots), roots @ normals
    return Anchors(
        *frames, seeds.values[rows], solvers, optimism, weights, owners, weights @ ratios.var(1)
    )


def _resized(frozen: Frozen, size: int) -> Frozen:
    """Only what a warm start reads is brought to the new size."""
    state, (groups, votes) = frozen.state, frozen.partition
    tuning, used = state.adaptation.tuning, np.flatnonzero(state.mixture.weights > 0)
    rows = np.resize(used, max(size, len(used)))
    mixture = take(state.mixture, rows)
    mixture = mixture._replace(weights=mixture.weights * (np.arange(len(rows)) < len(used)))
    steps = {name: getattr(tuning, name)[rows] for name in ("local_steps", "gradient_steps")}
    tuning = tuning._replace(walk_scales=tuning.walk_scales[[*rows, -1]], **steps)
    partition = Partition((groups[rows, None] == groups[rows]).argmax(1), votes[rows])
    return frozen._replace(
        state=with_tuning(state._replace(mixture=mixture), tuning), partition=partition
    )


class WarmStart(NamedTuple):
    """An earlier result, as a new fit takes it.

    Attributes:
        starts: its components' means, for a search.
        anchors: `None` if there is nothing to carry over but those.
        mixture: what the anchors move, unless that is the transport maps of `frozen`.
    """

    starts: Float[Array, "d n"]
    anchors: Anchors | None = None
    mixture: Mixture | None = None
    frozen: Frozen | None = None

    @classmethod
    def for_chains(
        cls, starts: Array, earlier: Earlier, periods: Array | None, size: int | None
    ) -> "WarmStart":
        """With a `size`, a mixture gets so many slots."""
        frozen = earlier.frozen
        assert frozen is not None
        if (transport := transport_of(frozen.state)) is None:
            frozen = frozen if size is None else _resized(frozen, size)
            mixture, freedom = frozen.state.mixture, frozen.state.adaptation.tuning.freedom
            anchors = for_mixture(earlier.seeds, mixture, freedom, periods)
            return cls(starts, anchors, mixture, frozen)
        # Wells move each by itself, which no one affine map can follow.
        if transport.maps.wells is not None:
            return cls(starts)
        return cls(starts, for_maps(earlier.seeds, transport.maps), None, frozen)

    @classmethod
    def for_budget(
        cls, starts: Array, earlier: Earlier, mixture: Mixture, periods: Array | None
    ) -> "WarmStart":
        transport = earlier.frozen and transport_of(earlier.frozen.state)
        if transport and transport.maps.shared_layers:  # its Gaussians leave those out
            return cls(starts)
        mixture, freedom = take(mixture, mixture.weights > 0), len(starts) + 4
        return cls(starts, for_mixture(earlier.seeds, mixture, freedom, periods), mixture)
