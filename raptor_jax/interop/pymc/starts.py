"""Places to search a PyMC model from, on its unconstrained scale."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pymc
import pytensor
from pytensor.graph.traversal import ancestors

from raptor_jax.base.backend import Array
from raptor_jax.space.layout import batch_size

_PRIOR_DRAWS = 32  # they give the search its scale, and it climbs from each
_RADIUS = 2.0  # Stan's, for an entry whose draw has no unconstrained value
_COUNTS = "poisson", "negative_binomial", "geometric", "hypergeometric", "discrete_weibull"

Values = dict[str, Array]


def is_flat(rv: Any) -> bool:
    return "Flat" in type(rv.owner.op).__name__


def integer_ends(model: Any, rv: Any) -> tuple[Array, Array]:
    """Of a discrete variable. They may be too wide, since PyMC's density is zero outside."""
    op, name = rv.owner.op, getattr(rv.owner.op, "name", "")
    if getattr(op, "ndim_supp", 0):
        raise ValueError(
            f"A discrete variable must have entries that are free of each other, but those of "
            f"{rv.name!r} have a fixed sum. Write it as a chain of binomials."
        )

    def known(index: int, instead: float) -> Array:
        parameter = op.dist_params(rv.owner)[index]
        is_random = set(ancestors([parameter])) & set(model.basic_RVs)
        return instead if is_random else parameter.eval(mode="FAST_COMPILE")

    if name == "categorical":
        lengths = op.dist_params(rv.owner)[0].shape[-1]
        return 0, pymc.draw(lengths, mode="FAST_COMPILE", random_seed=0) - 1
    if name == "discrete_uniform":
        return known(0, -np.inf), known(1, np.inf)
    if name in ("binomial", "beta_binomial"):
        return 0, known(0, np.inf)
    return (0, 1) if name == "bernoulli" else (0 if name in _COUNTS else -np.inf, np.inf)


def find_starts(model: Any, key: Array, given: Values) -> tuple[Values, Values]:
    """One position; and draws with the `given` values in them, followed by draws from the prior.

    A transform may narrow the support, as `ordered` does, and PyMC's draws and its initial point
    then often lie outside. Only the entries that do are replaced.
    """
    if unknown := set(given) - {variable.name for variable in model.free_RVs}:
        raise ValueError(
            f"starts must name free variables of the model, but has {', '.join(sorted(unknown))}. "
            "Pass them by their own names, on their own scale."
        )
    rng = np.random.default_rng(key)
    seeds = rng.integers(2**31, size=_PRIOR_DRAWS).tolist()

    def mended(point: Values, instead: Values | None = None) -> Values:
        others = instead or {
            k: rng.uniform(-_RADIUS, _RADIUS, np.shape(x)) for k, x in point.items()
        }
        return {k: np.where(np.isfinite(x), x, others[k]).astype(x.dtype) for k, x in point.items()}

    with np.errstate(all="ignore"):
        points = list(map(mended, map(_drawer(model, {}), seeds)))
        middle = jax.tree.map(lambda *leaves: np.median(leaves, 0), *points)
        position = mended(model.initial_point(0), middle)
        if given:
            count = batch_size("starts", given)
            cells = {k: pytensor.shared(x[0].astype(model[k].dtype)) for k, x in given.items()}
            draw = _drawer(model, {model[name]: cell for name, cell in cells.items()})
            for row in range(count):
                for name, cell in cells.items():
                    cell.set_value(given[name][row].astype(cell.dtype))
                _check_inside(model, point := draw(seeds[row % _PRIOR_DRAWS]), given, row)
                points.insert(row, mended(point))
    return position, jax.tree.map(lambda *leaves: np.stack(leaves), *points)


def _drawer(model: Any, fixed: dict) -> Callable[[int], Values]:
    drawn: dict = {rv: "prior" for rv in model.free_RVs if not is_flat(rv)}
    make = pymc.initial_point.make_initial_point_fn
    try:
        (draw := make(model=model, overrides=drawn | fixed))(0)
    except Exception:  # a variable with a density, but no sampler that works
        draw = make(model=model, overrides=fixed, jitter_rvs=set(model.free_RVs) - set(fixed))

    def guarded(seed: int) -> Values:
        """A vague prior's draw may overflow, and leave the next one an invalid parameter."""
        try:
            return draw(seed)
        except (ValueError, OverflowError, np.linalg.LinAlgError):
            return {name: np.nan * x for name, x in model.initial_point(0).items()}

    return guarded


def _check_inside(model: Any, point: Values, given: Values, row: int) -> None:
    for name, values in given.items():
        if not np.isfinite(point[model.rvs_to_values[model[name]].name]).all():
            raise ValueError(
                f"starts must lie strictly inside each variable's support, but {name!r} has "
                f"{values[row]} in row {row}. Give values on its own scale."
            )
