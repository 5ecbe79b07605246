"""A prior given as a nested sampler's transform of the unit cube.

The cube is too coarse to sample: in float32 no point of it is over 5.3 normal deviations up. So
standard normal variables are sampled instead, and taken to the cube, and through the transform, on
the host in float64.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy import optimize, special

from raptor_jax.base.backend import Array, Tree, flatten, namespace
from raptor_jax.base.checks import check_callable, check_count, check_dimension
from raptor_jax.base.host import call_host
from raptor_jax.space.layout import Layout, is_number_list
from raptor_jax.space.priors.families import TAIL
from raptor_jax.space.priors.prior import Prior, in_blocks

_INSET = 0.3  # in normal deviations: some floats of the cube are still left there


@dataclasses.dataclass(frozen=True)
class UnitCube:
    transform: Callable[[np.ndarray], Any]
    dimension: int
    admits: Callable[[np.ndarray], bool] | None = None
    """Cuts flat positions out of the prior, which is not normalised again."""


def unit_cube(transform: Callable[[np.ndarray], Any], dimension: int) -> UnitCube:
    """A `prior` for `rj.sample`, from a prior transform such as dynesty's or nautilus's.

    Args:
        transform: takes one uniform vector in the open unit cube, as float64, to a position: a
            vector, or any pytree of numbers. It may use NumPy, SciPy or JAX. It runs on the host,
            and is not differentiated.
        dimension: the length of that vector. `periodic` then flags the cube's coordinates.

    Example:
        >>> from scipy import special
        >>> prior = rj.unit_cube(lambda u: 3 * special.ndtri(u), 2)
        >>> options = {"prior": prior, "max_evaluations": 4000, "progress": False}
        >>> result = rj.sample(0, lambda x: -((x - 1) ** 2).sum() / 2, **options)
        >>> round(float(result.draws.mean()), 1)
        0.9
    """
    check_callable("transform", transform)
    check_dimension(dimension := check_count("dimension", dimension))
    return UnitCube(transform, dimension)


def _is_vector(node: Any) -> bool:
    return type(node) in (list, tuple) and (
        is_number_list(list(node)) or all(getattr(x, "shape", None) == () for x in node)
    )


def _call(transform: Callable[[np.ndarray], Any], unit: np.ndarray) -> tuple[list, Any]:
    try:
        return flatten(transform(unit.copy()), _is_vector)
    except Exception as error:
        error.add_note(f"Raised by the prior's transform at {unit!r}")
        raise


def read_cube(cube: UnitCube, is_periodic: Bool[Array, " d"], dtype: np.dtype) -> Prior:
    """A periodic coordinate is sampled as it is, since a circle has no tails."""
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        leaves, structure = _call(cube.transform, np.full(cube.dimension, 0.5))
        is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(leaves))
        leaves = list(map(np.asarray, leaves))
    if not leaves or not all(x.dtype.kind in "iuf" and np.isfinite(x).all() for x in leaves):
        raise ValueError(
            "The prior's transform must return finite numbers, but at the centre of the cube it "
            f"gave {structure.unflatten(leaves)!r:.200}. Return the position, even if it is "
            "changed in place."
        )
    shown = Layout.of(structure.unflatten(leaves))
    precision = np.finfo(np.float32 if any(x.dtype == np.float32 for x in leaves) else np.float64)
    limits = special.ndtri(np.array([precision.tiny, 1 - precision.epsneg], float))

    def flat(unit: Array) -> Array:
        leaves = _call(cube.transform, unit)[0]
        xp = namespace(leaves)
        return xp.concatenate([xp.ravel(xp.asarray(leaf, float)) for leaf in leaves])

    block = jax.jit(jax.vmap(flat))

    def transformed(normals: Float[Array, "... d"]) -> Float[Array, "... size"]:
        nonlocal is_jax
        rows = np.asarray(normals, np.float64).reshape(-1, cube.dimension)
        units = np.where(is_periodic, rows, special.ndtr(np.clip(rows, *limits)))
        with jax.enable_x64(True), np.errstate(all="ignore"):
            if is_jax:
                try:
                    return in_blocks(block, units).reshape(*np.shape(normals)[:-1], -1)
                except TypeError:  # it uses JAX, but cannot be traced
                    is_jax = False
            positions = np.array(list(map(flat, units)))
            if cube.admits is not None:
                positions[[not cube.admits(row) for row in positions]] = np.nan
            return positions.reshape(*np.shape(normals)[:-1], -1)

    def finished(normals: Array, positions: Array) -> tuple[Tree, Array]:
        xp = namespace(normals, positions)
        terms = xp.where(is_periodic, 0, -(normals**2 + math.log(2 * math.pi)) / 2)
        is_sound = ((normals > limits[0]) & (normals < limits[1])).all(-1)
        is_sound &= xp.isfinite(positions).all(-1)
        positions = xp.where(is_sound[..., None], positions, middle.astype(positions.dtype))
        return shown.unflatten(positions), xp.where(is_sound, terms.sum(-1), -np.inf)

    def narrowed(normals: Array) -> Array:
        with np.errstate(over="ignore"):
            return transformed(normals).astype(dtype)

    def apply(normals: Array) -> tuple[Tree, Array]:
        form = jax.ShapeDtypeStruct((shown.size,), dtype)
        positions = call_host(narrowed, form, normals, vmap_method="expand_dims")
        return finished(jnp.asarray(normals), positions)

    def sampled(positions: Tree) -> Array:
        """By least squares: these are only places to search from."""
        rows = np.asarray(shown.flatten(positions), float)
        spread = np.ptp(transformed(quantiles), axis=0)
        box = np.where(is_periodic, 0, limits[0]), np.where(is_periodic, 1, limits[1])

        def misfit(normals: Array, row: Array) -> Array:
            return np.nan_to_num((transformed(normals) - row) / np.where(spread > 0, spread, 1))

        start = quantiles.mean(0)
        return np.array(
            [optimize.least_squares(misfit, start, bounds=box, args=(x,)).x for x in rows]
        )

    middle, levels = shown.flatten(structure.unflatten(leaves)), np.array([[TAIL], [1 - TAIL]])
    quantiles = np.where(is_periodic, levels, special.ndtri(levels))
    bounds = np.where(is_periodic, 0, -np.inf), np.where(is_periodic, 1, np.inf)
    return Prior(
        bounds,
        quantiles,
        False,
        apply,
        lambda x: finished(x, transformed(x)),
        sampled,
        (limits[0] + _INSET, limits[1] - _INSET),
    )
