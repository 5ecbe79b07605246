"""A Gaussian for a peak, from the curvature at the scale of its own deviations.

The Hessian at a point misreads flat tops, cusps and ridges. Here the density is probed one
deviation either side of the peak, and the shape is turned and stretched until the gradients there
are a standard normal's. For a Gaussian that is exact, and it needs only first derivatives.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array
from raptor_jax.method.components import Shape
from raptor_jax.method.density import Density, either
from raptor_jax.method.loops import repeat_while
from raptor_jax.method.persistence import DIP
from raptor_jax.space.periodic import wrap

_LIMITS = 1e3, 1e3, 1e2, 30, 10, 10, 4, 4, 2, 2, 1.5, 1.5  # of a pass's stretch: they bisect a wall
_DAMPED_EVERY = 3  # a full correction oscillates on a quartic, so one in so many is halved
_NEWTON_LENGTHS = 0, 1, 0.3, 0.03  # tried at once, as a line search would try them in turn
_SETTLED = 0.25  # a pass that changes no log stretch and gains no more is the last: EM goes on
_SCALED = 0.1  # likewise, of the passes that find the scales of a shape that is not dense
_LEAST_EIGENVALUE = 1e-3  # of a correlation: below it, float32 gradients give only noise
_LINE = 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9  # a narrow peak's valley lies close beside it
_LEVEL = 0.01  # the most that Newton's step promises at a peak: on a bent ridge it never ends
_CLOSE_UP = 0.1  # a ridge looks like a peak from one deviation, and level from this near
_LEAST_CURVATURE = 0.1  # of an isolated peak, close up
_CLIFF = 1e4  # a fall on both sides, close up: where gradients overflow, a spike seems to be flat


class Peak(NamedTuple):
    shape: Shape
    height: Array
    is_isolated: Array
    """Whether the density curves down from it in every direction, as on a ridge it does not."""

    @classmethod
    def none(cls, shape: Shape) -> "Peak":
        return cls(shape, jnp.array(-np.inf, shape.centre.dtype), jnp.array(False))

    @property
    def log_mass(self) -> Array:
        normal = self.shape.centre.shape[-1] / 2 * float(np.log(2 * np.pi))
        return self.height + self.shape.log_volume + normal


class _Pass(NamedTuple):
    peak: Peak
    gradient: Array
    leads: Array
    number: Array
    is_scaled: Array
    num_settled: Array
    calls: Array


def measure(
    density: Density, key: Array, shape: Shape, known: Peak, is_wanted: Array, is_sure: bool = False
) -> tuple[Peak, Array]:
    """The peak near `shape`'s centre, and the calls made. Newton's steps finish the climb.

    Its height is minus infinity if no valley parts it from the `known` peak, or if it never stops
    rising, as down a funnel's neck. Once the shape has settled, a last pass looks close up.
    """
    (d, rank), dtype = shape.directions.shape, density.dtype
    # Without room for every direction, random signs give the scales, and lead to new directions.
    signs = jnp.sign(streams.uniform(key, (d, rank), dtype) - 0.5)
    limits, marks = jnp.asarray(_LIMITS, dtype), np.array(_LINE, dtype)[None]

    def refine(state: _Pass) -> _Pass:
        shape, is_close, limit = state.peak.shape, state.num_settled > 0, limits[state.number]
        basis, reach = shape.basis(state.leads), jnp.where(is_close, _CLOSE_UP, 1).astype(dtype)
        axes = (
            basis
            if rank == d
            else jnp.hstack([basis, signs * jnp.where(state.is_scaled, d**-0.5, 1)])
        )
        newton = shape.stretched((shape.scales * state.gradient)[:, None], 1)
        newton *= np.array(_NEWTON_LENGTHS, dtype)[None]
        z, middle = jnp.hstack([reach * axes, -reach * axes, newton]), 2 * axes.shape[1]
        line = wrap((known.shape.centre - shape.centre)[:, None], density.periods) * marks
        points = shape.centre[:, None] + jnp.hstack([shape.offsets(z), line])
        units = jnp.broadcast_to(shape.scales[:, None] * shape.stretches.min(), points.shape)
        values, gradients = (density.sure_slopes if is_sure else density.slopes)(points, units)

        # At a wall of the support only the open side is heard. Between two, the axis shrinks.
        pulls = shape.stretched(shape.scales[:, None] * gradients, 1)
        is_open = (values[:middle] > -np.inf).reshape(2, 1, -1)
        sides = (pulls[:, middle, None] - pulls[:, :middle]).reshape(d, 2, -1)
        sides = jnp.where(is_open, sides.swapaxes(0, 1), 0)
        falls = (sides[0] - sides[1]) / (reach * jnp.maximum(is_open.sum(0, dtype), 1))
        falls = jnp.where(is_open.any(0), jnp.nan_to_num(falls), limit**2 * axes)

        if (
            rank < d
        ):  # a direction moves each coordinate only a little, and so meets other curvature
            usual = abs((falls * axes)[:, -rank:].sum()) / rank
            falls /= jnp.where(state.is_scaled & (usual > 0), usual, 1)

        gains, root, change, flattest = _correction(falls, basis, state, limit)
        best = middle + values[middle : z.shape[1]].argmax()
        new = shape.reshaped(z[:, best], gains, basis, root)
        new = _within_periods(new._replace(centre=points[:, best]), density.periods)
        new = either(is_close | ~new.is_sound, shape._replace(centre=new.centre), new)

        rise, is_late = values[best] - values[middle], state.number == len(_LIMITS) - 2
        is_settled = (change < _SETTLED) & (rise < _SETTLED)
        is_settled &= (state.number > 0) & ((rank == d) | state.is_scaled)
        is_slope = values[z.shape[1] :].min() > jnp.minimum(values[middle], known.height) - DIP
        is_slope = (is_slope & (values[best] < known.height + DIP)) | (is_late & (rise > _LEVEL))
        drops = values[middle] - values[:middle].reshape(2, -1).max(0)
        is_slope |= is_close & (drops > _CLIFF).any()
        promise = (pulls[:, best] ** 2).sum() / 2
        is_isolated = (flattest > _LEAST_CURVATURE) & (promise < _LEVEL * flattest) & is_open.all()
        misfits, num_ends = falls - axes, 2 * is_slope.astype(np.int32)
        return _Pass(
            peak=Peak(new, jnp.where(is_slope, -np.inf, values[best]), is_isolated & ~is_slope),
            gradient=gradients[:, best],
            leads=misfits[:, -rank:] + misfits[:, rank : 2 * rank] if rank < d else signs,
            number=state.number + 1,
            is_scaled=state.is_scaled | (change < _SCALED) | (state.number >= len(_LIMITS) // 2),
            num_settled=state.num_settled + num_ends + (is_close | is_settled | is_late),
            calls=state.calls + len(values) * density.gradient_calls,
        )

    zero, none = jnp.zeros((), dtype), jnp.zeros((), np.int32)
    start = _Pass(
        Peak.none(shape), 0 * shape.centre, signs, none, none > 0, none + 2 * ~is_wanted, zero
    )
    end = repeat_while(lambda state: state.num_settled < 2, refine, start)
    return end.peak, end.calls


def _correction(falls: Array, basis: Array, state: _Pass, limit: Array) -> tuple[Array, ...]:
    """Gains and a root for `Shape.reshaped`, their largest log, and the least curvature.

    `falls` are those of the whitened gradient along the basis, and then along any random signs. A
    shape that is not dense takes its scales from the first passes, and then its directions.
    """
    (d, size), curvature = basis.shape, basis.T @ falls[:, : basis.shape[1]]
    power = jnp.where((state.number + 1) % _DAMPED_EVERY == 0, -0.25, -0.5).astype(falls.dtype)
    scaled, is_turned = (curvature + curvature.T) / 2, (size == d) | state.is_scaled
    if size == d:
        along = abs(jnp.diagonal(curvature))
        norms = jnp.sqrt(jnp.maximum(along, 1e-30))
        scaled = (scaled / norms[:, None] / norms[None]).clip(-1, 1)
        scaled = jnp.fill_diagonal(scaled, 1, inplace=False)
    else:
        along = jnp.where(is_turned, 1, jnp.sqrt((falls[:, size:] ** 2).mean(1)))
    eigenvalues, turn = jnp.linalg.eigh(scaled)
    stretches = jnp.where(is_turned, jnp.maximum(abs(eigenvalues), _LEAST_EIGENVALUE) ** power, 1)
    gains, stretches = (along**power).clip(1 / limit, limit), stretches.clip(1 / limit, limit)
    change = jnp.maximum(abs(jnp.log(gains)).max(), abs(jnp.log(stretches)).max())
    flattest = jnp.diagonal(curvature).min() * eigenvalues[0]
    return gains, (turn * stretches[None]) @ turn.T, change, flattest


def _within_periods(shape: Shape, periods: Array | None) -> Shape:
    """Probes further than a quarter of a period would come round again."""
    if periods is None:
        return shape
    factors = jnp.where(periods > 0, jnp.minimum(periods / (4 * shape.deviations), 1), 1)
    centre = wrap(shape.centre[:, None], periods)[:, 0]
    return shape._replace(centre=centre, scales=shape.scales * factors)
