"""Reading `sample`'s prior, together with any position, bounds, starts and periodic flags."""

import functools
from typing import Any

import jax
import numpy as np
from scipy import special

from raptor_jax.base.backend import Tree, flatten, is_traced, join, namespace
from raptor_jax.base.checks import check_dimension
from raptor_jax.space.integers import Integers
from raptor_jax.space.layout import Layout, as_floats
from raptor_jax.space.priors import families
from raptor_jax.space.priors.cube import UnitCube, read_cube
from raptor_jax.space.priors.prior import Prior, independent
from raptor_jax.target.inputs import (
    Domain,
    read_domain,
    read_flags,
    read_pair,
    spread_over,
    stack_starts,
)


def read_prior_domain(
    given: Any,
    position: Tree,
    bounds: Any,
    starts: Tree,
    periodic: Tree,
    integer: Tree = None,
    is_older: bool = False,
) -> Domain:
    """The prior gives the structure, the bounds and the region to search. The rest are starts."""
    dtype = Layout.of(as_floats("position", 0.0 if position is None else position)).dtype
    prior, is_discrete = _read(given, bounds, periodic, dtype, is_older)
    quantiles = as_floats("prior", prior.quantiles, dtype)
    middle = jax.tree.map(lambda ends: ends[0] / 2 + ends[1] / 2, quantiles)
    places = _places(prior, middle, position, starts)
    domain = read_domain(middle, prior.bounds, places, periodic, is_discrete)
    if integer is not None:
        domain = _with_flags(domain, prior, middle, integer, isinstance(given, UnitCube))

    space, hints, flat = domain.space, domain.hints, domain.layout.flatten(quantiles)
    xp, (low, high) = namespace(space, flat), space.unconstrain(flat.T).T
    standard = xp.where(space.is_box, -special.logit(families.TAIL), -special.ndtri(families.TAIL))
    is_prior = space.is_box | ~space.is_finite
    spread = xp.where(is_prior & (high > low), (high - low) / (2 * standard), 1).astype(dtype)
    hints = hints._replace(
        centre=xp.where(is_prior, low / 2 + high / 2, 0),
        spread=spread,
        is_prior=is_prior,
        limits=xp.where(
            is_prior[None], xp.clip(hints.limits, *map(dtype.type, prior.limits)), hints.limits
        ),
    )
    # A checkpoint is not known by the prior's middle, whose last digits may vary between machines.
    named = {"position or starts": [] if places is None else jax.tree.leaves((position, starts))}
    return domain._replace(hints=hints, given=named, prior=prior)


def _read(
    given: Any, bounds: Any, periodic: Tree, dtype: np.dtype, is_older: bool
) -> tuple[Prior, Tree]:
    """Also says which of its entries are discrete."""
    if isinstance(given, UnitCube):
        if bounds is not None:
            raise ValueError(
                "A prior from rj.unit_cube brings its own bounds, but bounds were given too. Leave "
                "them out, or narrow the transform."
            )
        layout = Layout.of(np.zeros(given.dimension))
        return read_cube(given, read_flags("periodic", periodic, layout), dtype), None

    nodes, structure = flatten(
        given, lambda x: families.is_distribution(x) or families.is_vector(x)
    )
    if not nodes:
        raise ValueError(
            f"prior must hold a distribution, but got {given!r}. Pass one for each leaf."
        )
    names = Layout(structure, ((),) * len(nodes), dtype).leaf_names
    layout = Layout(structure, tuple(map(families.shape_of, names, nodes)), dtype)
    check_dimension(layout.size)
    ends = [
        jax.tree.leaves(layout.unflatten(spread_over(f"bounds[{i}]", end, layout, default)))
        for i, (end, default) in enumerate(zip(read_pair(bounds), (-np.inf, np.inf), strict=True))
    ]
    if is_traced(ends):
        raise TypeError("With a prior, bounds must not be traced. Leave them out.")
    read = functools.partial(families.read_leaf, how=families.Reading(dtype, is_older))
    is_discrete = structure.unflatten([np.array(families.is_discrete(node)) for node in nodes])
    return independent(structure, list(map(read, names, nodes, *ends))), is_discrete


def _with_flags(domain: Domain, prior: Prior, middle: Tree, integer: Tree, is_cube: bool) -> Domain:
    """A cube's transform makes whole numbers itself, and the flags only give them their type."""
    shown = Layout.of(jax.eval_shape(prior.apply, middle)[0])
    flagged = Integers.of(shown, read_flags("integer", integer, shown))
    if is_cube and flagged.is_integer.any():
        none = np.zeros(domain.layout.size, bool)
        return domain._replace(integers=Integers(domain.layout, none, flagged.is_whole))
    own = domain.integers
    known = np.array(own.layout.names)[own.is_integer] if own else []
    for name in np.setdiff1d(np.array(shown.names)[flagged.is_integer], known)[:1]:
        raise ValueError(
            f"With a prior, an integer must have a discrete one, but that of {name} is continuous. "
            "Use one such as scipy.stats.randint, and leave integer out."
        )
    return domain


def _places(prior: Prior, middle: Tree, position: Tree, starts: Tree) -> Tree:
    """The user's position and starts as one batch of what is sampled, or `None`."""
    if position is None and starts is None:
        return None
    wanted, batches = Layout.of(jax.eval_shape(prior.apply, middle)[0]), []
    if position is not None:
        batches.append(jax.tree.map(lambda x: x[None], as_floats("position", position)))
    if starts is not None:
        batches.append(as_floats("starts", stack_starts(starts, position)))
    for index, batch in enumerate(batches):
        found = Layout.of(batch, 1)
        if found.names != wanted.names and not (
            found.size == wanted.size and len(found.shapes) == 1
        ):
            raise ValueError(
                f"position and starts must be like a draw from the prior, with the coordinates "
                f"{wanted.names[:8]}, but have {found.names[:8]}. Match it, or leave them out."
            )
        batches[index] = wanted.unflatten(found.flatten(batch))
    return prior.sampled(join(*batches))
