"""An invalid parameter leaves no density. NumPyro checks for one only outside a trace."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.distributions import constraints

from raptor_jax.base.backend import Array, is_traced

_SLACK = 8  # rounding errors, by which a sum of chances may pass one


def faults(trace: dict[str, dict]) -> dict[str, Array]:
    """By site, whether any parameter is out of its range. Sites that cannot be are left out."""
    sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
    found = {name: list(_faults_of(site["fn"], True)) for name, site in sites.items()}
    for name, site in sites.items():  # whose bounds may move with other sites
        is_masked = isinstance(site["fn"], distributions.MaskedDistribution)
        if not site["is_observed"] and site["fn"].support.is_discrete and not is_masked:
            found[name].append(~jnp.all(site["fn"].support(site["value"])))
    return {name: jnp.stack(flags).any() for name, flags in found.items() if flags}


def _faults_of(node: Any, mask: Array) -> Iterator[Array]:
    """Of a distribution and of those within it, where they are not masked out."""
    if isinstance(node, list | tuple):
        yield from (fault for part in node for fault in _faults_of(part, mask))
    if not isinstance(node, distributions.Distribution):
        return
    if isinstance(node, distributions.MaskedDistribution):
        mask = mask & getattr(node, "_mask", False)
    if mask is False:
        return
    for name, value in vars(node).items():
        if name in node.arg_constraints and isinstance(value, jax.Array) and is_traced(value):
            is_out = _is_outside(node.arg_constraints[name], value)
            with contextlib.suppress(TypeError, ValueError), jax.numpy_rank_promotion("allow"):
                yield from () if is_out is None else [(is_out & mask).any()]
        else:
            is_aligned = mask is True or isinstance(node, _ALIGNED)
            yield from _faults_of(value, mask if is_aligned else False)


_ALIGNED = distributions.MaskedDistribution, distributions.ExpandedDistribution


def _is_outside(constraint: Any, value: Array) -> Array | None:
    """Only the cheap checks. A matrix that is not positive definite gives NaN by itself."""
    axes = (
        tuple(range(-constraint.event_dim, 0)) if not constraints.is_dependent(constraint) else ()
    )
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    if not jnp.issubdtype(value.dtype, np.floating):
        return None
    if isinstance(constraint, type(constraints.ordered_vector)):
        return (jnp.diff(value) < 0).any(axes)
    lower, upper = (getattr(constraint, end, None) for end in ("lower_bound", "upper_bound"))
    lower = 0.0 if isinstance(constraint, type(constraints.simplex)) else lower
    if lower is None or isinstance(constraint, type(constraints.circular)):
        return None
    if upper is None:
        return _is_below(value - lower).any(axes)
    slack = _SLACK * np.finfo(value.dtype).eps
    return ((value < lower - slack) | (value > upper + slack)).any(axes)


@jax.custom_jvp
def _is_below(value: Array) -> Array:
    """With a rule of its own: data that only scales a positive parameter moves no edge."""
    return (value < 0).astype(value.dtype)


_is_below.defjvp(lambda primals, _: (_is_below(*primals), jnp.zeros_like(*primals)))
