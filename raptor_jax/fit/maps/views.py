"""The density as the search should see it, once a map has shown its funnel or its wells."""

import dataclasses

import numpy as np

from raptor_jax.approximation.maps import Maps
from raptor_jax.base.backend import Array
from raptor_jax.fit import settings
from raptor_jax.fit.maps.straightening import straightened
from raptor_jax.fit.maps.wells import Lattice, is_top
from raptor_jax.fit.problem import Problem
from raptor_jax.method import climbing
from raptor_jax.method.climbing import Ends


def preconditioned(problem: Problem, maps: Maps, log_mass: Array) -> Problem:
    """The straightened density, with climbs that work along the axes of one mode's map.

    They are stepped from the host, so they need no program of their own for each shape of map. One
    that reaches mass which the map explains goes no further.
    """
    problem, plain = straightened(problem, maps), maps._replace(conditional=None)
    linear, conditional = plain._replace(quantiles=None).chart(), maps.conditional
    typical = settings.WITHIN * problem.dimension

    def evaluate(normals: Array, _: Array) -> tuple[Array, Array]:
        points = linear.push(normals)[0]
        values, gradients = problem.differentiate(points, problem.xp.ones_like(points))
        return values, linear.score(normals, gradients)

    def is_explained(normals: Array, values: Array) -> Array:
        squares = (normals**2).sum(0)
        ratios = values - log_mass - (peak - squares / 2)
        return (squares < typical) & (ratios < settings.UNSEEN)

    def climb(num_steps: int, starts: Array, scales: Array, _: Array) -> tuple[Ends, Array]:
        if conditional is not None:
            starts = conditional.within_tables(starts)
        normals, units = (
            linear.pull(_off_walls(problem, log_mass, starts)),
            problem.xp.ones_like(starts),
        )
        inputs = normals, units, 0 * units, np.int32(num_steps)
        ends, steps_taken = climbing.climb(evaluate, *inputs, may_stop=is_explained)
        points = linear.push(ends.points)[0]
        values, gradients = problem.differentiate(points, scales)
        return Ends(points, values, gradients, ends.is_converged), steps_taken + np.int32(2)

    peak = linear.push(problem.xp.zeros((problem.dimension, 1), problem.dtype))[1]
    thrift = 1 / (1 / problem.sizes.thrift + settings.HOST_PRICE / settings.CHEAP)
    sizes = dataclasses.replace(problem.sizes, thrift=thrift)
    return dataclasses.replace(problem, climb=climb, sizes=sizes)


def _off_walls(problem: Problem, log_mass: Array, starts: Array) -> Array:
    """Far out on a log scale the density falls exponentially, and a climb gains a unit a step."""
    centre = problem.hints.centre[:, None]
    for _ in range(settings.RETREATS):
        is_absurd = ~(problem.evaluate(starts) > log_mass - settings.ABSURD_FALL)
        starts = problem.xp.where(is_absurd, (starts + 2 * centre) / 3, starts)
    return starts


def folded(problem: Problem, lattice: Lattice) -> Problem:
    """Climbs go on from the first wells, so that ends which differ only in their wells are one."""

    def climb(num_steps: int, starts: Array, scales: Array, normals: Array) -> tuple[Ends, Array]:
        ends, first = problem.climb(num_steps, starts, scales, normals)
        ends, second = problem.climb(num_steps, lattice.folded(ends.points), scales, normals)
        # A climb that had far to go may only now have reached some wells.
        places = lattice.wells.at(np.column_stack([lattice.top, ends.points]))
        is_first = (places[:, 1:] == places[:, :1]).all(0)
        is_kept = np.where(lattice.holds(ends.points), is_first, is_top(ends, scales[:, 0]))
        return ends._replace(values=np.where(is_kept, ends.values, -np.inf)), first + second

    # No gradient far from the first wells points at them, so screening would learn nothing.
    sizes = dataclasses.replace(problem.sizes, is_screened=False)
    return dataclasses.replace(problem, climb=climb, sizes=sizes)
