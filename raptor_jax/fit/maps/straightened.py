"""The density with its funnel straightened, in which a high point is also a likely one."""

import dataclasses

import numpy as np
from jaxtyping import Float

from raptor_jax.approximation.conditional import Funnel
from raptor_jax.base.backend import Array
from raptor_jax.fit.maps.work import Work
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.climbing import Ends

_HELD = 1e-12  # of a coordinate's scale, under which no climb moves it


@dataclasses.dataclass(frozen=True)
class Straightened:
    """Without a funnel, it is the density itself."""

    work: Work
    funnel: Funnel | None

    def outer(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        return points if self.funnel is None else self.funnel.push(points)[0]

    def values(self, points: Float[Array, "d n"]) -> Float[Array, " n"]:
        return self.work.paid(self.problem.values(points))

    @property
    def problem(self) -> Problem:
        """For paths. They are not bent, since climbs work in the outer coordinates."""
        problem, funnel = self.work.problem, self.funnel
        if funnel is None:
            return problem

        def evaluate(inner: Array) -> Array:
            points, log_determinants = funnel.push(inner)
            return problem.evaluate(points) + log_determinants

        def climb(_: int, points: Array, *rest: Array) -> tuple[Ends, Array]:
            ends, num_steps = problem.climb(
                problem.sizes.climb_steps, self.outer(points), *self._held(*rest)
            )
            return self._inner(ends), num_steps

        return dataclasses.replace(problem, evaluate=evaluate, climb=climb)

    def climbs(self, starts: Float[Array, "d n"], scales: Float[Array, " d"]) -> Ends:
        """From outer points to inner ones. Left free, nearly every climb would run up the neck.

        So every second one holds the hubs: at their usual values, unless it climbs alone.
        """
        scales = scales[:, None].repeat(starts.shape[1], 1)
        if self.funnel is None:
            return self.work.climbs(starts, scales)
        hubs, starts = self.funnel.hubs, starts.copy()
        scales[hubs, ::2] *= _HELD
        if starts.shape[1] > 1:
            starts[hubs, ::2] = self.funnel.origin[hubs, None]
        return self._inner(self.work.climbs(starts, scales))

    def _held(self, scales: Array, normals: Array) -> tuple[Array, Array]:
        assert self.funnel is not None
        is_hub = np.isin(np.arange(len(scales)), self.funnel.hubs)[:, None]
        return np.where(is_hub, _HELD * scales, scales), normals

    def _inner(self, ends: Ends) -> Ends:
        assert self.funnel is not None
        points = self.funnel.pull(ends.points)
        values = ends.values + self.funnel.push(points)[1]
        is_kept = np.isfinite(values) & ~self.funnel.is_up_neck(points)
        return ends._replace(points=points, values=np.where(is_kept, values, -np.inf))
