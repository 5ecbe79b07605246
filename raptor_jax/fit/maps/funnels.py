"""Finding a hierarchy's scale parameters from gradients alone, and the funnel that they make.

Such a hub multiplies one term of the density by a factor. So moving it changes the other
coordinates' gradients always along one line, and more on one side than on the other. A slice gives
the factor, whatever the prior and the parametrisation; a Hessian at another value gives the term.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from raptor_jax.approximation.conditional import Conditional
from raptor_jax.approximation.funnel import NUM_KNOTS, SPACING, Funnel
from raptor_jax.approximation.maps import Maps
from raptor_jax.base.backend import Array
from raptor_jax.fit import settings
from raptor_jax.fit.maps.hessians import conditional_scales, lower_triangular, precision_at, root_of
from raptor_jax.fit.maps.work import Sample, Work

_FLOOR = 2e-6  # of a factor: less is lost in rounding
_MEASURED_AT = 3.0  # the log factor at which a term stands well out from the rest of the Hessian


def funnels(work: Work, sample: Sample) -> Iterator[Maps]:
    """Maps through the funnel of the hubs whose terms are quadratic, and through that of all."""
    hubs, is_quadratic = _candidates(work, sample)
    tables = np.reshape([_table(work, sample, hub) for hub in hubs], (len(hubs), NUM_KNOTS))
    is_sound = np.isfinite(tables).all(1)
    choices = {
        tuple(np.flatnonzero(is_sound & is_wanted)[: settings.MOST_HUBS])
        for is_wanted in (is_quadratic, True)
    }
    for rows in map(list, sorted(choices - {()})):
        # An earlier block takes the later hubs as fixed, so those that vary the most go first.
        rows.sort(key=lambda row: -sample.points[hubs[row]].std() * _slope(tables[row]))
        if (maps := _through(work, sample, hubs[rows], tables[rows])) is not None:
            yield maps


def _slope(table: Float[Array, " knot"]) -> float:
    return abs(table[NUM_KNOTS // 2 + 1] - table[NUM_KNOTS // 2 - 1])


def _changes(work: Work, bases: Float[Array, "d n"], axes: Array, steps: Array) -> Array:
    """How the gradient at each base changes, in the other coordinates, along its axis."""
    is_moved = np.arange(len(bases))[:, None] == axes
    moved, still = work.pair(bases + steps * is_moved, bases)
    changes = np.where(is_moved, 0, moved.gradients - still.gradients)
    return np.where(np.isfinite(moved.values), changes, np.nan)


def _candidates(work: Work, sample: Sample) -> tuple[Int[Array, " hub"], Bool[Array, " hub"]]:
    """Those with the largest effects first, and whether each one's term is quadratic."""
    middle, spreads = sample.points.mean(1, keepdims=True), sample.points.std(1, keepdims=True)
    # A scale that the data pin down makes no funnel. One that mixes slowly may only seem so.
    is_loose = spreads[:, 0] > np.minimum(
        settings.LOOSE, settings.TIED * conditional_scales(sample)
    )
    axes, base = np.flatnonzero(is_loose), sample.at([0])
    if not len(axes):
        return axes, axes > 0
    is_moved = np.arange(len(middle))[:, None] == axes
    up, down = (
        spreads * ~is_moved * (moved.gradients - base.gradients)
        for moved in work.pair(base.points + is_moved, base.points - is_moved)
    )
    ratios = (up * down).sum(0) / (down**2).sum(0)
    is_parallel = ((up - ratios * down) ** 2).sum(0) < settings.PARALLEL**2 * (up**2).sum(0)
    is_hub = is_parallel & (abs(np.log(-ratios)) > settings.LOPSIDED)
    axes, offsets = axes[is_hub], (base.points - middle) * ~is_moved[:, is_hub]
    if not len(axes):
        return axes, axes > 0

    near, far, centre, opposite = (
        _changes(work, middle + reach * offsets, axes, np.ones(1))
        for reach in (1, settings.QUADRATIC_REACH, 0, -settings.QUADRATIC_REACH)
    )
    bends, slopes = (
        np.linalg.norm(spreads * x, axis=0) for x in (far + opposite - 2 * centre, far)
    )
    effects = spreads[axes, 0] * np.nan_to_num(abs((offsets * (near - centre)).sum(0)))
    rows = np.argsort(-effects)[: min((effects > settings.LEAST_EFFECT).sum(), settings.TRIED_HUBS)]
    return axes[rows], (bends < settings.PARALLEL * slopes)[rows]


def _table(work: Work, sample: Sample, hub: int) -> Float[Array, " knot"]:
    """The log of the hub's factor about its mean; NaN if there is no such factor."""
    steps, base = SPACING * (np.arange(NUM_KNOTS) - NUM_KNOTS // 2), sample.points[:, :1].copy()
    base[hub] = sample.points[hub].mean()
    changes = _changes(work, base.repeat(NUM_KNOTS, 1), np.full(NUM_KNOTS, hub), steps)
    changes *= sample.points.std(1, keepdims=True)
    sizes = changes[:, np.nan_to_num(abs(changes)).sum(0).argmax()] @ changes
    # What is left of the factor at the wide end, if it goes on falling by equal ratios (Aitken).
    last, middle, first = (sizes if sizes[0] < sizes[-1] else sizes[::-1])[:9:4]
    ratio = np.nan_to_num(np.clip((middle - last) / (first - middle), 0, 0.9))
    lowest = min(last - (middle - last) * ratio / (1 - ratio), sizes.min())
    return np.log((sizes / -lowest + 1 + _FLOOR) / (1 + _FLOOR))


def _through(work: Work, sample: Sample, hubs: Array, tables: Array) -> Maps | None:
    """The map with these hubs independent, and the rest Gaussian given them."""
    middle, scales = sample.points.mean(1), conditional_scales(sample)
    rest = np.setdiff1d(np.arange(len(middle)), hubs)
    if not len(rest):
        return None
    precision = precision_at(work, middle, scales, rest)
    root = root_of(precision, sample.points[rest] / scales[rest, None])
    colouring = scales[rest, None] * root

    # A point plus its Newton step is the mean, exactly so for a Gaussian.
    points = sample.points[:, : work.problem.population].copy()
    points[hubs] = middle[hubs, None]
    newton = colouring.T @ work.sample(points).gradients[rest]
    shift = np.median(np.linalg.solve(colouring, points[rest] - middle[rest, None]) + newton, 1)

    terms, pulls = [], []
    for hub, table in zip(hubs, tables, strict=True):
        knot = abs(table - _MEASURED_AT).argmin()
        step, change = SPACING * (knot - NUM_KNOTS // 2), np.expm1(table[knot])
        other = precision_at(work, middle + step * (np.arange(len(middle)) == hub), scales, rest)
        slope = _changes(work, middle[:, None], hub, step)[rest, 0]
        terms.append(root.T @ (other - precision) @ root / change)
        pulls.append(colouring.T @ slope / change - terms[-1] @ shift)
    if not (np.isfinite(terms).all() and np.isfinite(pulls).all()):
        return None
    basis, *law = _blocks(np.array(terms), np.array(pulls))
    if not basis.size:
        return None

    origin, whole = middle.copy(), np.diag(sample.points.std(1))
    origin[rest] += colouring @ shift
    rows, columns = np.zeros((basis.shape[1], len(middle))), np.zeros((len(middle), basis.shape[1]))
    rows[:, rest], columns[rest] = np.linalg.solve(colouring.T, basis).T, colouring @ basis
    whole[np.ix_(rest, rest)] = colouring
    layer = Conditional(funnel=Funnel(origin, hubs, tables, rows, columns, *law))
    maps = Maps.diagonal(origin, scales)._replace(conditional=layer, window=work.window)
    return maps.with_root(lower_triangular(whole))


def _blocks(terms: Float[Array, "hub d d"], pulls: Float[Array, "hub d"]) -> tuple[Array, ...]:
    """An orthonormal basis, and then `Funnel`'s shares, pulls, coupling and members.

    A hub's block is what its term touches and no earlier block holds.
    """
    free, bases, owners = np.eye(terms.shape[1]), [], []
    for hub in range(len(terms)):
        values, vectors = np.linalg.eigh(free.T @ terms[hub] @ free)
        is_own = values > settings.LEAST_SHARE
        bases.append(free @ vectors[:, is_own])
        owners += [hub] * is_own.sum()
        free = free @ vectors[:, ~is_own]
    basis, members = np.hstack(bases), np.array(owners)[:, None] == np.arange(len(terms))
    shares, pulls, coupling = (
        np.zeros(members.shape),
        basis.T @ pulls.T,
        np.zeros((len(owners),) * 2),
    )
    for hub, is_own in enumerate(members.T):
        term, is_earlier = basis.T @ terms[hub] @ basis, np.cumsum(is_own) == 0
        cross, own = term[is_own] * is_earlier, np.diag(term)[is_own, None]
        coupling[is_own] = -cross
        # On earlier blocks a term acts only as far as its own block cannot take up.
        shares[:, hub] = np.maximum(np.diag(term) - (cross**2 / own).sum(0), 0)
        pulls[:, hub] -= (cross / own).T @ pulls[is_own, hub]
    shares /= np.maximum(shares.sum(1, keepdims=True) * (1 + _FLOOR), 1)
    return basis, shares, pulls, coupling, 1.0 * members
