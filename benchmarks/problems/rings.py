"""A sensor network's answers by importance sampling, in NumPy and with no Markov chain.

The sensors are placed one at a time, each beside those it heard: on a noisy ring around one of
them, or where the rings around two of them cross. The rings alone keep the weights bounded.
"""

import itertools

import numpy as np

from benchmarks.measures import LEVELS
from benchmarks.problems.network import LOWER, NOISE, REACH, UPPER, Network
from benchmarks.problems.references import Reference

_BATCH = 50_000
_RING_SHARE = 0.3


def solve(
    network: Network, readings: np.ndarray, goal: float = 0.002, max_points: int = 8_000_000
) -> Reference:
    """Draw until the standard error of log Z is `goal`, or `max_points` are drawn."""
    rng, batches, count, total, squares = np.random.default_rng(0), [], 0, 0.0, 0.0
    while count < max_points:
        positions, weights = _weighted_draws(rng, network, readings)
        count, total, squares = count + _BATCH, total + weights.sum(), squares + weights @ weights
        # Leaving out the lightest points saves most of the sorting, and under 1e-5 of the mass.
        is_kept = weights > 1e-5 * total / count
        batches.append((positions[is_kept], weights[is_kept]))
        error = np.sqrt(squares / total**2 - 1 / count)
        if error <= goal:
            break
    summary = _summary(*map(np.concatenate, zip(*batches, strict=True)))
    return {"log_z": float(np.log(total / count)), "log_z_error": float(error), **summary}


def _summary(positions: np.ndarray, weights: np.ndarray) -> Reference:
    """Moments and quantiles. "cdf_error" is the largest standard error of a quantile's level."""
    weights = weights / weights.sum()
    mean, quantiles, variances = weights @ positions, [], []
    for column in positions.T:
        order = np.argsort(column)
        cuts = np.searchsorted(np.cumsum(weights[order]), LEVELS)
        squares = np.cumsum(weights[order] ** 2)
        quantiles.append(column[order[cuts]])
        variances.append(
            squares[cuts] * (1 - LEVELS) ** 2 + (squares[-1] - squares[cuts]) * LEVELS**2
        )
    return {
        "mean": mean.tolist(),
        "sd": np.sqrt(weights @ (positions - mean) ** 2).tolist(),
        "quantiles": np.transpose(quantiles).tolist(),
        "cdf_error": float(np.sqrt(np.max(variances))),
    }


def _weighted_draws(
    rng: np.random.Generator, network: Network, readings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A batch of positions, and their weights. Those of weight zero are left out."""
    heard = dict(zip(network.heard, readings, strict=True))
    heard |= {(j, i): reading for (i, j), reading in heard.items()}
    # A place is the complex number x + iy.
    places = {
        index: np.full(_BATCH, complex(*anchor))
        for index, anchor in enumerate(network.anchors, network.num_unknown)
    }
    weights, unknown = np.ones(_BATCH), range(network.num_unknown)
    for _ in unknown:
        waiting = (i for i in unknown if i not in places)
        sensor = max(waiting, key=lambda i: sum((i, j) in heard for j in places))
        rings = [(places[j], heard[sensor, j]) for j in places if (sensor, j) in heard]
        place, is_drawn = _propose(rng, rings)
        for j, other in places.items():
            distance = np.abs(place - other)
            if (sensor, j) in heard:
                weights *= np.exp(-(distance**2) / REACH) * _normal(distance - heard[sensor, j])
            else:
                weights *= -np.expm1(-(distance**2) / REACH)
        is_kept = is_drawn & (weights > 0)
        for part in place.real, place.imag:
            is_kept &= (part >= LOWER) & (part <= UPPER)
        weights = weights[is_kept] / _proposal_density(place, rings)[is_kept]
        places = {j: other[is_kept] for j, other in (places | {sensor: place}).items()}
    return np.column_stack([places[i] for i in unknown]).view(float), weights


def _propose(
    rng: np.random.Generator, rings: list[tuple[np.ndarray, float]]
) -> tuple[np.ndarray, np.ndarray]:
    """Places, and whether each was drawn: a radius may be negative, or two circles may not meet."""
    size = len(rings[0][0])
    centres = np.array([centre for centre, _ in rings])
    radii = np.array([rng.normal(reading, NOISE, size) for _, reading in rings])
    a, points = rng.integers(len(rings), size=size), np.arange(size)
    centre, radius = centres[a, points], radii[a, points]
    angle, is_drawn = rng.uniform(-np.pi, np.pi, size), radius > 0
    if len(rings) > 1:
        b = (a + rng.integers(1, len(rings), size)) % len(rings)
        line, other = centres[b, points] - centre, radii[b, points]
        cosine = (radius**2 + np.abs(line) ** 2 - other**2) / (2 * radius * np.abs(line))
        crossing = np.angle(line) + np.sign(angle) * np.arccos(np.clip(cosine, -1, 1))
        is_ring = rng.uniform(size=size) < _RING_SHARE
        angle = np.where(is_ring, angle, crossing)
        is_drawn &= is_ring | ((other > 0) & (np.abs(cosine) < 1))
    return centre + radius * np.exp(1j * angle), is_drawn


def _proposal_density(place: np.ndarray, rings: list[tuple[np.ndarray, float]]) -> np.ndarray:
    arms = np.array([place - centre for centre, _ in rings])
    lengths = np.abs(arms)
    radial = _normal(lengths - np.array([[reading] for _, reading in rings])) / lengths
    on_rings = radial.mean(axis=0) / (2 * np.pi)
    # The Jacobian of two distances is the sine between the arms, and there are two crossings.
    crossings = [
        radial[a] * radial[b] * np.abs((arms[a] * arms[b].conj()).imag) / 2
        for a, b in itertools.combinations(range(len(rings)), 2)
    ]
    if not crossings:
        return on_rings
    return _RING_SHARE * on_rings + (1 - _RING_SHARE) * np.mean(crossings, axis=0)


def _normal(offsets: np.ndarray) -> np.ndarray:
    return np.exp(-((offsets / NOISE) ** 2) / 2) / (NOISE * np.sqrt(2 * np.pi))
