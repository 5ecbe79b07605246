"""The derivatives of the evidence. The chains are never differentiated.

Let f(x, a) be the log density, and let the draws come from it at a = b. Then

    log Z(a) = log Z(b) + log E[exp(f(x, a) - f(x, b))]

and the last term, which is zero at b, has all the derivatives of log Z. The first is the posterior
mean of the gradient of f: Fisher's identity. This needs a density with no step that moves with a.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from raptor_jax.base.backend import Array, is_traced, resample, without_derivatives
from raptor_jax.draw.records import ChainRun, Run
from raptor_jax.draw.weighted import WeightedRun
from raptor_jax.result.result import Result
from raptor_jax.space.bounds import Space
from raptor_jax.target.edges import may_move_edge, moves_edge
from raptor_jax.target.tracing.capturing import Original

_SHARE, _PRICE = 4, 3  # one call in so many of a budget goes to gradients, each at this price
_POINTS_A_TERM = 8  # with fewer, matching the moments would add more noise than it takes out
_MOVING_EDGE = (
    "The evidence cannot be differentiated by data that moves an edge of the support, or any other "
    "step in the density{}, since the draws say nothing of the mass that it would let in. Change "
    "variables so that the edge stays still, or smooth the step."
)


class Nodes(NamedTuple):
    """Points within the bounds that stand for the posterior, in blocks that are taken at once."""

    points: Float[Array, "block n d"]
    weights: Float[Array, " n"] | None = None
    """Of the only block. Without them, all points weigh the same."""


def reserved_calls(cap: int) -> int:
    return cap // (_SHARE * _PRICE) * _PRICE


def nodes_of(run: Run | ChainRun | WeightedRun, space: Space, cap: int | None) -> Nodes:
    """All the draws; or as many as a budget reserves, weighted to match the moments of all."""
    if not isinstance(run, WeightedRun):
        return Nodes(((isinstance(run, Run) and run.copies) or run.kept).position.swapaxes(0, 1))
    count = max(reserved_calls(cap) // _PRICE if cap else round(1 / (run.weights @ run.weights)), 1)
    points, order = space.constrain(run.points.T)[0], np.argsort(run.modes, stable=True)
    rows, offsets = order[resample(run.weights[order], count)], points.T - points @ run.weights
    offsets /= np.sqrt(run.weights @ offsets**2) + np.finfo(float).tiny
    heavy = np.flatnonzero(np.bincount(run.modes, run.weights) * count > _POINTS_A_TERM)
    terms = np.column_stack([0 * run.weights + 1, run.modes[:, None] == heavy, offsets, offsets**2])
    terms = np.nan_to_num(terms[:, : max(count // _POINTS_A_TERM, 1)])
    shortfall = run.weights @ terms - terms[rows].mean(0)
    weights = 1 / count + np.linalg.lstsq(terms[rows].T, shortfall, 1e-6)[0]
    dtype = space.lower.dtype
    return Nodes(points.T[rows][None].astype(dtype), (weights / weights.sum()).astype(dtype))


def with_gradient(result: Result, original: Original, nodes: Nodes, cap: int | None) -> Result:
    figures, zero = result._details.figures, _zero(original.jaxpr, cap, original.data, nodes)
    evidence = figures.evidence._replace(value=figures.evidence.value + zero)
    details = result._details._replace(figures=figures._replace(evidence=evidence))
    return dataclasses.replace(result, _details=details)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _zero(jaxpr: object, cap: int | None, data: list[Array], nodes: Nodes) -> Array:
    """The density is called only by the rule, and so only if a derivative is asked for."""
    return jnp.zeros((), nodes.points.dtype)


@functools.partial(_zero.defjvp, symbolic_zeros=True)
def _(jaxpr: object, cap: int | None, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (data, nodes), original = primals, Original(jaxpr, primals[0])
    is_moved = [not isinstance(tangent, SymbolicZero) for tangent in tangents[0]]
    places, nodes = np.flatnonzero(is_moved), without_derivatives(nodes)
    if cap is not None and not reserved_calls(cap):
        raise ValueError(
            f"A gradient needs max_evaluations of 12 or more, but got {cap}. Raise it."
        )

    def change(*moved: Array) -> Array:
        own = dict(zip(places, moved, strict=True))
        at_block = functools.partial(original.first, [own.get(i, x) for i, x in enumerate(data)])
        if nodes.weights is not None:
            values = at_block(nodes.points[0])
            return jnp.log(nodes.weights @ jnp.exp(values - lax.stop_gradient(values)))
        # So that the backward pass needs no more memory than one step does.
        values = lax.map(jax.checkpoint(at_block), nodes.points)
        return jnp.log(jnp.exp(values - lax.stop_gradient(values)).mean())

    factor = _refusing_edges(original, is_moved, nodes, cap)
    slope = jax.jvp(change, [data[i] for i in places], [tangents[0][i] for i in places])[1]
    return _zero(jaxpr, cap, *primals), factor * slope


def _refusing_edges(
    original: Original, is_moved: list[bool], nodes: Nodes, cap: int | None
) -> Array:
    """One, or NaN where a moving edge is found too late for an exception."""
    if not may_move_edge(original, is_moved):
        return 1
    if cap is not None:
        raise TypeError(
            _MOVING_EDGE.format(" (and under max_evaluations no calls can rule one out)")
        )
    fixed = original._replace(data=without_derivatives(original.data))
    is_moving = moves_edge(fixed, is_moved, nodes.points.reshape(-1, nodes.points.shape[2]))
    if not is_traced(is_moving) and is_moving:
        raise TypeError(_MOVING_EDGE.format(""))
    return jnp.where(is_moving, np.nan, 1).astype(nodes.points.dtype)
