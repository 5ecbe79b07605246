"""Checks on what `init` is given. Checks on values are skipped when they are traced."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from raptor_jax.base.backend import Array, Tree, diagonal, is_traced
from raptor_jax.base.checks import check_num_components
from raptor_jax.base.linalg import cholesky
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.space.layout import Layout, as_floats

_TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def abstract_position(layout: Layout) -> Tree:
    leaves = [jax.ShapeDtypeStruct(shape, layout.dtype) for shape in layout.shapes]
    return layout.structure.unflatten(leaves)


@contextlib.contextmanager
def tracing_density() -> Iterator[None]:
    """If JAX cannot follow the density in this block, the error says why."""
    try:
        yield
    except Exception as error:
        # NumPy wraps some of these in errors of its own.
        if not any(isinstance(cause, _TRACING_ERRORS) for cause in (error, error.__cause__)):
            raise
        raise TypeError(
            "logdensity_fn must be traceable by JAX, but it turned its argument into a NumPy "
            f"array or a Python value ({type(error).__name__}). Write it with jax.numpy, or wrap "
            "it: rj.black_box(logdensity_fn)."
        ) from error


def check_scalar(output: Any) -> None:
    """Refuse a density whose output is not one real number."""
    shape = getattr(output, "shape", None)
    if shape == () and output.dtype.kind in "iuf":
        return
    if shape is not None:
        raise ValueError(
            f"logdensity_fn must return a real scalar, but returned {output.dtype} of shape "
            f"{shape}. Sum the terms of the log density, with .sum()."
        )
    came = "None" if output is None else f"a {type(output).__name__}"
    remedy = "Add a return statement" if output is None else "In rj.sample, pass has_aux=True"
    raise TypeError(f"logdensity_fn must return a real scalar, but returned {came}. {remedy}.")


def check_chains(positions: Array, logdensity: Array) -> None:
    """Refuse chains that start outside the support."""
    if is_traced(positions, logdensity):
        return
    values = np.asarray(logdensity)
    bad = np.flatnonzero(~np.isfinite(values) | ~np.isfinite(positions).all(1))
    if len(bad):
        listed = ", ".join(map(str, bad[:10])) + (", ..." if len(bad) > 10 else "")
        raise ValueError(
            f"positions must be finite and have finite log densities, but chains [{listed}] do "
            f"not: chain {bad[0]} starts at {positions[bad[0]]}, where logdensity_fn is "
            f"{values[bad[0]]}. Start every chain inside the support."
        )


def checked_mixture(mixture: Any, layout: Layout) -> Mixture:
    """The mixture in the positions' dtype, with weights that sum to one."""
    if not isinstance(mixture, tuple) or len(mixture) != 3:
        raise TypeError(
            f"mixture must be an rj.Mixture, but got {type(mixture).__name__}. Build one with "
            "rj.Mixture(weights, means, covariances) or rj.fit_mixture."
        )
    weights, means, covariances = (_as_array("mixture", part, layout) for part in mixture)
    size, d = weights.size, layout.size
    if (weights.shape, means.shape, covariances.shape) != ((size,), (size, d), (size, d, d)):
        raise ValueError(
            f"mixture must have weights, means and covariances of shapes (K,), (K, {d}) and "
            f"(K, {d}, {d}) for positions of dimension {d}, but got {weights.shape}, {means.shape} "
            f"and {covariances.shape}. The mixture lives on the flattened position."
        )
    check_num_components("The mixture's number of components", size)
    if not is_traced(weights) and not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise ValueError(
            f"mixture.weights must be finite, not negative and not all zero, but got {weights}. "
            "Pass each component's share of the mass."
        )
    if not is_traced(means) and not np.isfinite(means).all():
        raise ValueError(f"mixture.means must be finite, but got {means}. Replace those entries.")
    if not is_traced(covariances):
        for index, covariance in enumerate(covariances):
            _check_covariance(f"mixture.covariances[{index}]", covariance)
    return Mixture(weights / weights.sum(), means, covariances)


def checked_global_covariance(covariance: Any, layout: Layout) -> Array:
    covariance = _as_array("global_covariance", covariance, layout)
    if covariance.shape != (layout.size, layout.size):
        raise ValueError(
            f"global_covariance must have shape {(layout.size, layout.size)}, but got "
            f"{covariance.shape}. Pass a full matrix on the flattened position."
        )
    if not is_traced(covariance):
        _check_covariance("global_covariance", covariance)
    return covariance


def _as_array(name: str, value: Any, layout: Layout) -> Array:
    if isinstance(value, list | tuple):
        value = jax.numpy.asarray(value) if is_traced(value) else np.asarray(value)
    return as_floats(name, value, layout.dtype)


def _check_covariance(name: str, covariance: np.ndarray) -> None:
    scales = np.sqrt(np.abs(diagonal(covariance)))
    if not np.isfinite(covariance).all():
        fault = "has entries that are not finite"
    elif (np.abs(covariance - covariance.T) > 1e-4 * np.outer(scales, scales)).any():
        fault = "is not symmetric"
    elif not np.isfinite(cholesky(covariance[None])).all():
        fault = f"has the eigenvalue {np.linalg.eigvalsh(covariance)[0]:.3g}"
    else:
        return
    raise ValueError(
        f"{name} must be symmetric and positive definite, but it {fault}. Check the matrix, or "
        "add a small amount to its diagonal."
    )
