"""The density within a map's conditional layers, where a high point is also a likely one."""

import dataclasses

import numpy as np

from raptor_jax.approximation.maps import Maps
from raptor_jax.base.backend import Array, finite_or_lowest
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.curvature import Peaks


def _unrolled(maps: Maps, points: Array) -> Array:
    return points if maps.window is None else maps.window.unrolled(points)


def outer(maps: Maps, points: Array) -> tuple[Array, Array]:
    """Points of the straightened density as the density's own, and the log Jacobians."""
    points = _unrolled(maps, points)
    return (points, np.zeros(1)) if maps.conditional is None else maps.conditional.push(points)


def inner(maps: Maps, points: Array) -> Array:
    points = _unrolled(maps, points)
    return points if maps.conditional is None else maps.conditional.pull(points)


def straightened(problem: Problem, maps: Maps) -> Problem:
    """It has no climbs of its own: see `views.preconditioned`."""
    if (conditional := maps.conditional) is None:
        return problem

    def evaluate(points: Array) -> Array:
        points, log_jacobians = outer(maps, points)
        return problem.evaluate(points) + log_jacobians

    def differentiate(points: Array, scales: Array) -> tuple[Array, Array]:
        points = _unrolled(maps, points)
        moved, log_jacobians = conditional.push(points)
        values, gradients = problem.differentiate(moved, scales)
        # Beyond the end of a hub's table, the funnel is only a guess.
        values = problem.xp.where(conditional.is_up_neck(moved), -np.inf, values + log_jacobians)
        return finite_or_lowest(values), problem.xp.nan_to_num(conditional.score(points, gradients))

    def images(points: Array) -> Array:
        assert problem.images is not None
        return inner(maps, problem.images(outer(maps, points)[0]))

    hints = problem.hints._replace(starts=inner(maps, problem.hints.starts))
    within = dataclasses.replace(problem, hints=hints, images=problem.images and images)
    return dataclasses.replace(within, evaluate=evaluate, differentiate=differentiate, send=None)


def unstraightened(maps: Maps, peaks: Peaks) -> Peaks:
    """The Gaussians that the layers make of these, close to their peaks."""
    if maps.conditional is None:
        return peaks
    (tops, log_jacobians), step = outer(maps, peaks.points.T), 1e-3
    ends = (top[:, None] + step * axes for top, axes in zip(peaks.points, peaks.axes, strict=True))
    axes = (np.stack([outer(maps, x)[0] for x in ends]) - tops.T[..., None]) / step
    values = peaks.values - log_jacobians
    return peaks._replace(points=tops.T, values=values, axes=axes, whitening=np.linalg.pinv(axes))
