"""A map's centre, scales and stretches, from points and the gradients there.

The Gaussian that is nearest in Fisher divergence has the covariance C with C cov(gradients) C =
cov(points) (Seyboldt, Carlson and Carpenter, 2026). If the mode is Gaussian, that is exact for any
points, so the fit's noise vanishes as the map comes right.
"""

import numpy as np
from jaxtyping import Float

from raptor_jax.approximation.linear import LowRank
from raptor_jax.approximation.maps import Maps
from raptor_jax.approximation.protocol import Chart
from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.fit import settings
from raptor_jax.fit.maps.work import Sample, Work, paired_normals

_LARGEST = 1e30  # of a gradient: its fourth power must not overflow


def upright(work: Work, key: Array, top: Array, scales: Array, like: Maps | None = None) -> Maps:
    """A diagonal map about a peak, in the shared layers of `like`. `scales` are on the low side."""
    maps = Maps.diagonal(top, scales)._replace(window=work.window)
    if like is not None:
        centres = Chart(like.shared_layers).pull(top[:, None]).T
        maps = maps._replace(centres=centres, wells=like.wells, conditional=like.conditional)
    normals = paired_normals(streams.fold(key, 0), len(top), work.problem.population)
    for limit in settings.STRETCHES:
        chart = maps.chart()
        sample = work.slopes(chart.push(normals)[0], maps.scales[0])
        is_inside, factors = np.isfinite(sample.values), np.full(len(top), settings.CLOSE_UP)
        if is_inside.mean() > settings.LEAST_INSIDE:
            inside, misfits = misfits_of(maps, sample.at(is_inside))
            factors = _balance(inside, misfits - inside, min(limit, settings.MOST_RESCALING))
        maps = maps._replace(scales=maps.scales * factors)
        if abs(np.log(factors)).max() < settings.AXES_SETTLED:
            break
    return maps


def reshape(maps: Maps, sample: Sample, rank: int, limit: float, is_trimmed: bool = True) -> Maps:
    """A new centre, scales and at most `rank` stretches of up to `limit`. The warps stay.

    A dense root takes the stretches up into itself.
    """
    is_inside = np.isfinite(sample.values)
    if sample.gradients is None or is_inside.sum() < settings.LEAST_POINTS:
        return maps
    normals, misfits = misfits_of(maps, sample.at(is_inside))
    if not (is_inside := (abs(misfits) < _LARGEST).all(0)).sum() >= settings.LEAST_POINTS:
        return maps
    normals, misfits = normals[:, is_inside], misfits[:, is_inside]
    if maps.wells is not None:
        misfits[maps.wells.axes] = 0
    # The points and gradients as they would be without the warps, in units of the scales.
    layer = LowRank(maps.directions[0], maps.stretches.T)
    points, scores = layer.stretch(normals), layer.stretch(misfits - normals, -1)
    middle, slope = points.mean(1), scores.mean(1)
    points, scores, factors = points - middle[:, None], scores - slope[:, None], np.ones(len(slope))
    rank = min(rank, points.shape[1] // settings.DRAWS_PER_STRETCH, len(points))

    for _ in range(settings.ALTERNATIONS):
        units = factors[:, None]
        whitened, slopes = layer.stretch(points / units, -1), layer.stretch(scores * units)
        factors = factors * _balance(whitened, slopes, settings.MOST_RESCALING)
        units = factors[:, None]
        directions, stretches = _stretches(points / units, scores * units, rank, limit)
        layer = LowRank(directions, stretches[:, None])
    shift = middle + factors * layer.stretch((factors * slope)[:, None], 2)[:, 0]
    if maps.roots is not None:
        root = maps.full_roots[0]
        moved = maps._replace(centres=maps.centres + root @ shift)
        return moved.with_root(layer.stretch((root * factors).T).T)
    maps = maps._replace(centres=maps.centres + maps.scales * shift, scales=maps.scales * factors)
    maps = maps._replace(directions=directions[None], stretches=stretches[None])
    return _trimmed(maps, sample) if is_trimmed else maps


def _trimmed(maps: Maps, sample: Sample) -> Maps:
    """With the largest stretches that pay. A sharp one would hold back the gradient move."""
    num_sharp = int((abs(np.log(maps.stretches)) > settings.SHARP_STRETCH).sum())
    counts = {min(count, maps.stretches.size) for count in settings.RANKS if count >= num_sharp}
    if len(counts) == 1:
        return maps
    choices = (
        maps._replace(directions=maps.directions[:, :count], stretches=maps.stretches[:, :count])
        for count in sorted(counts)
    )
    return min(choices, key=lambda choice: burden(choice, sample))


def _balance(points: Array, scores: Array, limit: float) -> Float[Array, " d"]:
    """The factors on the scales that give points and gradients the same spread."""
    return np.clip(np.nan_to_num(points.var(1) / scores.var(1), nan=1) ** 0.25, 1 / limit, limit)


def _stretches(
    points: Array, scores: Array, rank: int, limit: float
) -> tuple[Float[Array, "r d"], Float[Array, " r"]]:
    """One half of the sample says where to look, and the other half how far to stretch.

    A point plus its gradient is zero for a standard normal, so those sums span what is wrong.
    """
    half = points.shape[1] // 2
    misfits = points[:, :half] + scores[:, :half]
    basis = misfits[:, : 2 * rank : 2] if 2 * rank <= half else misfits[:, :rank]
    for _ in range(2):  # subspace iteration (Halko, Martinsson and Tropp, 2011)
        basis = np.linalg.qr(misfits @ (misfits.T @ np.linalg.qr(basis)[0]))[0]
    spread, steepness = (x @ x.T for x in (basis.T @ y[:, half:] for y in (points, scores)))
    root, inverse = _power(steepness, 0.5), _power(steepness, -0.5)
    variances, turns = np.linalg.eigh(inverse @ _power(root @ spread @ root, 0.5) @ inverse)
    stretches = np.sqrt(np.clip(variances, limit**-2, limit**2))

    # A stretch must stand out from the misfit that is left in a typical coordinate.
    left = np.median(((misfits - basis @ (basis.T @ misfits)) ** 2).mean(1))
    sizes = abs(np.log(stretches))
    is_kept = sizes > np.clip(left**0.5, *settings.LEAST_STRETCHES)
    rows = np.argsort(-sizes, stable=True)[: is_kept.sum()]
    return (basis @ turns).T[rows], stretches[rows]


def _power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, np.finfo(float).eps * values.max(initial=0) + np.finfo(float).tiny)
    return vectors * values**power @ vectors.T


def log_ratios(maps: Maps, sample: Sample) -> Float[Array, " n"]:
    """log p - log q. A point outside the support counts as the worst of those inside."""
    chart = maps.chart()
    ratios = sample.values - chart.push(chart.pull(sample.points))[1]
    is_finite = np.isfinite(ratios)
    return np.where(is_finite, ratios, ratios[is_finite].min() if is_finite.any() else -np.inf)


def roughness(maps: Maps, sample: Sample) -> float:
    """The variance of log p - log q, which is about twice the divergence between them."""
    return float(np.nan_to_num(log_ratios(maps, sample).var(), nan=np.inf))


def burden(maps: Maps, sample: Sample) -> float:
    """The roughness, raised for each part of the map that slows every step."""
    rank = maps.stretches.size if maps.roots is None else maps.centres.size / 2
    parts = np.searchsorted(settings.RANKS, rank) + (maps.quantiles is not None)
    return (roughness(maps, sample) + settings.SMOOTH) * settings.PART_PRICE**parts


def misfits_of(maps: Maps, sample: Sample) -> tuple[Array, Array]:
    """The normals behind the points, and the gradients of log p - log q by those."""
    chart = maps.chart()
    normals = chart.pull(sample.points)
    return normals, chart.misfit(normals, lambda _: sample.gradients)
