"""A Gaussian for each peak, from the curvature at the scale of its own deviations.

The Hessian at a point misreads flat tops, cusps and ridges. Here the density is probed one
deviation either side of the peak along each axis, and the axes are turned and stretched until it
falls by a half along each. For a Gaussian that is exact, and it needs only first derivatives.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from raptor_jax.base.backend import Array, diagonal, diagonal_matrices, namespace, take, while_loop
from raptor_jax.base.linalg import eigh
from raptor_jax.fit import settings
from raptor_jax.fit.problem import Problem
from raptor_jax.method.persistence import DIP
from raptor_jax.space.periodic import wrap


class Peaks(NamedTuple):
    """Local maxima. An empty row has a log mass of minus infinity."""

    points: Float[Array, "peak d"]
    values: Float[Array, " peak"]
    axes: Float[Array, "peak d d"]
    """Columns of a square root of the covariance."""
    whitening: Float[Array, "peak d d"]
    log_masses: Float[Array, " peak"]
    is_isolated: Bool[Array, " peak"]
    """Whether it is an isolated maximum, and not a point on a ridge, a plateau or a slope."""
    top_ratios: Float[Array, " peak"]
    """log p / q at the peak, for the mixture q that the search was given."""
    mean_ratios: Float[Array, " peak"]
    """The same, averaged over the peak's Gaussian."""


class _Pass(NamedTuple):
    peaks: Peaks
    gradients: Float[Array, "peak d"]
    decrements: Array
    """The squared whitened slopes, where a step bears them out."""
    is_settled: Array
    number: Array


class _Probes(NamedTuple):
    """Either side of each peak along its axes, and along a Newton step that starts at the peak."""

    curvature: Float[Array, "peak d d"]
    """Minus the Hessian, in the peak's axes."""
    steepest: Float[Array, " peak"]
    """The largest fall."""
    points: Float[Array, "peak d step"]
    values: Float[Array, "peak step"]
    gradients: Float[Array, "peak d step"]


def is_heavy(peaks: Peaks) -> Bool[Array, " peak"]:
    """Whether each could matter."""
    return peaks.log_masses > least_mass(peaks)


def least_mass(peaks: Peaks) -> Array:
    """As a log. A Gaussian misjudges a mode's by a little on each axis."""
    slack = settings.NEGLIGIBLE + settings.HIDDEN_PER_AXIS * peaks.points.shape[1]
    return peaks.log_masses.max() - slack


def num_probes(dimension: int) -> int:
    """For one peak, in one pass."""
    return 2 * dimension + len(settings.NEWTON_LENGTHS)


def most_measured(problem: Problem) -> int:
    """The peaks that a search measures at once."""
    width = problem.sizes.measured_batches * problem.population // num_probes(problem.dimension)
    return min(max(width, 1), problem.sizes.max_peaks, settings.COMPARED_ENDS)


def gauge(
    problem: Problem,
    points: Float[Array, "peak d"],
    values: Array,
    scales: Array,
    floor: Array = -np.inf,
) -> tuple[Peaks, Array, Array]:
    """Fit Gaussians at `points`, starting from deviations `scales`.

    One whose log mass stays below `floor` is left rough.
    Also returns the squared whitened slopes that are left, and the calls made.
    """
    xp, count = problem.xp, len(points)
    points, values, scales = problem.padded((points, values, scales), count, most_measured(problem))
    num_passes = problem.sizes.curvature_passes
    at_once = math.gcd(settings.SENT_PASSES, num_passes) if problem.send else 1

    def refine(carry: tuple[_Pass, Array]) -> tuple[_Pass, Array]:
        state, calls = problem.steps(at_once, _refine, floor, carry[0])
        return state, carry[1] + calls

    def is_unsettled(carry: tuple[_Pass, Array]) -> Array:
        return (carry[0].number < num_passes) & ~carry[0].is_settled.all()

    zeros, no = xp.zeros_like(points), xp.zeros(len(points), bool)
    start = _Pass(upright(points, values, scales), zeros, zeros[:, 0], no, xp.asarray(0))
    end, cost = while_loop(is_unsettled, refine, (start, zeros[0, 0]))
    peaks = end.peaks._replace(log_masses=end.peaks.log_masses + end.peaks.values)
    return *take((peaks, end.decrements), slice(count)), cost


def _refine(problem: Problem, floor: Array, _: Array, state: _Pass) -> tuple[_Pass, int]:
    xp, peaks, number = problem.xp, state.peaks, state.number
    probes, calls = _probe(problem, peaks, _newton_step(peaks, state.gradients), 1.0)
    peaks, changes = _reshape(problem, peaks, probes.curvature, number)
    # The best step finishes a climb that ill conditioning cut short.
    heights = xp.where(xp.isfinite(peaks.values)[:, None], probes.values, -np.inf)
    rows, best = xp.arange(len(heights)), heights.argmax(1)
    points = wrap(probes.points[rows, :, best].T, problem.periods).T
    peaks = peaks._replace(points=points, values=heights.max(1))
    gradients = probes.gradients[rows, :, best]
    gain = xp.where(number > 0, xp.nan_to_num(peaks.values - heights[:, 0]), np.inf)
    slopes = ((peaks.axes.mT @ gradients[:, :, None]) ** 2).sum((1, 2))
    decrements = xp.minimum(slopes, settings.CUSP * gain)
    is_settled = (changes.max(1) < settings.AXES_SETTLED) & (decrements < settings.SLOPE_SETTLED)
    hope = peaks.log_masses + peaks.values + len(settings.STRETCHES) * (gain + changes.sum(1))
    is_settled |= ~xp.isfinite(peaks.values) | (hope < floor)
    return _Pass(peaks, gradients, decrements, is_settled, number + 1), calls


def measure(
    problem: Problem,
    points: Float[Array, "peak d"],
    values: Array,
    scales: Array,
    floor: Array = -np.inf,
) -> tuple[Peaks, Array]:
    """`gauge` the peaks, and see which are isolated; also returns the calls made."""
    peaks, decrements, cost = gauge(problem, points, values, scales, floor)
    close_up, calls = _probe(problem, peaks, problem.xp.zeros_like(points), settings.CLOSE_UP)
    flattest = eigh(problem.xp.clip(close_up.curvature, -1e6, 1e6))[0][:, 0]
    # An isolated peak curves down every way, lies within a Newton step, and has no wall beside it.
    is_isolated = (flattest > settings.LEAST_CURVATURE) & (close_up.steepest < DIP / 2)
    # Beside a bent ridge, the slope makes a curvature along the ridge, of about its own size.
    is_isolated &= decrements < settings.AXES_SETTLED * flattest * problem.xp.minimum(flattest, 1)
    return peaks._replace(is_isolated=is_isolated), cost + calls


def upright(points: Array, values: Array, scales: Array) -> Peaks:
    """Until they are measured, the log masses leave out the heights."""
    xp = namespace(points, scales)
    volumes = (xp.log(scales) + math.log(2 * math.pi) / 2).sum(1)
    axes, whitening = diagonal_matrices(scales), diagonal_matrices(1 / scales)
    zeros = xp.zeros_like(volumes)
    return Peaks(points, values, axes, whitening, volumes, zeros > 0, zeros, zeros)


def _reshape(
    problem: Problem, peaks: Peaks, curvature: Array, number: Array
) -> tuple[Peaks, Array]:
    """Turn and stretch the axes; also returns how much each changed."""
    xp = problem.xp
    limit = xp.asarray(settings.STRETCHES, problem.dtype)[number]
    power = xp.where((number + 1) % settings.DAMPED_EVERY == 0, 0.25, 0.5).astype(problem.dtype)
    first, turn, second = _stretches(curvature, limit, power)
    axes = (peaks.axes * first[:, None]) @ turn * second[:, None]
    whitening = turn.mT @ (peaks.whitening / first[:, :, None]) / second[:, :, None]
    log_masses = peaks.log_masses + xp.log(first * second).sum(1)
    peaks = peaks._replace(axes=axes, whitening=whitening, log_masses=log_masses)
    return _within_periods(problem, peaks), abs(xp.log(first)) + abs(xp.log(second))


def conditional_scales(whitening: Float[Array, "peak d d"]) -> Float[Array, "peak d"]:
    """Each coordinate's deviation when the others are held fixed."""
    return 1 / namespace(whitening).sqrt((whitening**2).sum(1))


def _within_periods(problem: Problem, peaks: Peaks) -> Peaks:
    """Probes further than a quarter of a period would come round again."""
    if problem.periods is None:
        return peaks
    xp, periods = problem.xp, problem.periods[None]
    deviations = xp.sqrt((peaks.axes**2).sum(2))
    factors = xp.where(periods > 0, xp.minimum(periods / (4 * deviations), 1), 1)
    return peaks._replace(
        axes=peaks.axes * factors[:, :, None],
        whitening=peaks.whitening / factors[:, None],
        log_masses=peaks.log_masses + xp.log(factors).sum(1),
    )


def _probe(problem: Problem, peaks: Peaks, step: Array, reach: float) -> tuple[_Probes, int]:
    """All in one batch; also returns the calls made."""
    xp, (count, d) = problem.xp, peaks.points.shape
    axes, lengths = reach * peaks.axes, xp.asarray(settings.NEWTON_LENGTHS, problem.dtype)
    offsets = xp.concatenate([axes, -axes, step[:, :, None] * lengths[None, None]], 2)
    probes = peaks.points[:, :, None] + offsets
    scales = xp.broadcast_to(conditional_scales(peaks.whitening)[:, :, None], probes.shape)
    values, gradients, calls = problem.slopes(
        *(array.swapaxes(0, 1).reshape(d, -1) for array in (probes, scales))
    )
    values, gradients = values.reshape(count, -1), gradients.reshape(d, count, -1).swapaxes(0, 1)

    # Values give the diagonal. At a wall of the support, only the open side is heard.
    falls = xp.nan_to_num(
        values[:, 2 * d, None] - values[:, : 2 * d], nan=1e30, posinf=1e30, neginf=-1e30
    )
    gentle, steep = xp.minimum(falls[:, :d], falls[:, d:]), xp.maximum(falls[:, :d], falls[:, d:])
    is_wall = steep > settings.WALL * (1 + abs(gentle))
    along = xp.where(is_wall, 2 * abs(gentle), gentle + steep) / reach**2

    # Gradients give the correlations.
    hessian = axes.mT @ (gradients[:, :, d : 2 * d] - gradients[:, :, :d])
    is_heard = (diagonal(hessian) > 0) & ~is_wall & (along > 0)
    gain = xp.where(is_heard, xp.sqrt(abs(along) / xp.where(is_heard, diagonal(hessian), 1)), 0)
    across = xp.nan_to_num((hessian + hessian.mT) / 2 * gain[:, :, None] * gain[:, None])
    curvature = xp.where(xp.eye(d, dtype=bool)[None], diagonal_matrices(along), across)
    on_step = (array[..., 2 * d :] for array in (probes, values, gradients))
    return _Probes(curvature, steep.max(1), *on_step), calls


def _stretches(curvature: Array, limit: Array, power: Array) -> tuple[Array, Array, Array]:
    """A scaling, a rotation and a scaling that bring the curvature towards the identity."""
    xp = namespace(curvature)
    along = xp.maximum(diagonal(curvature), 1e-30)
    first = xp.clip(along**-power, 1 / limit, limit)
    weight = xp.where(abs(xp.log(along)) < math.log(settings.TRUSTED_CURVATURE), along**-0.5, 0)
    correlation = xp.clip(curvature * weight[:, :, None] * weight[:, None], -1, 1)
    identity = xp.eye(along.shape[1], dtype=bool)[None]
    eigenvalues, vectors = eigh(xp.where(identity, 1, correlation))
    second = xp.maximum(abs(eigenvalues), settings.LEAST_EIGENVALUE) ** -power
    second = xp.clip(second, 1 / limit, limit)
    is_turned = abs(eigenvalues - 1).max(1) > settings.LEAST_TURN
    return first, xp.where(is_turned[:, None, None], vectors, identity.astype(along.dtype)), second


def _newton_step(peaks: Peaks, gradients: Float[Array, "peak d"]) -> Float[Array, "peak d"]:
    step = peaks.axes @ (peaks.axes.mT @ gradients[:, :, None])
    return namespace(step).nan_to_num(step[:, :, 0])
