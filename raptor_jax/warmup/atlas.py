"""What warm-up knows of the target, and the sampler state that it stands for."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, divide, join, namespace, normalize, take
from raptor_jax.base.checks import MAX_COMPONENTS
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.mixture.online import regularize
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.samplers.jumping import Tuning, aim, first_tuning
from raptor_jax.samplers.sampler import first_state
from raptor_jax.samplers.state import State, with_tuning
from raptor_jax.space.periodic import wrap
from raptor_jax.warmup.grouping import group_sums
from raptor_jax.warmup.problem import Problem, pack

_FLATNESS = 0.35
_CROWD = 200
_SIZES = (4, 16, 24, 64, 256, MAX_COMPONENTS)  # the only numbers of slots that are compiled


class Components(NamedTuple):
    """One row for each component. An empty row has weight zero."""

    mixture: Mixture
    log_masses: Float[Array, " K"]
    """Rough logs of the target's integral over each."""
    groups: Int[Array, " K"]
    steps: Float[Array, "K 3"]
    """Of the walk, the local mixture move and the gradient move."""
    anchors: Float[Array, "K d"]
    """Points inside the support, from which a component can get chains back."""
    anchor_values: Float[Array, " K"]


class Atlas(NamedTuple):
    components: Components
    shares: Float[Array, " move"]
    num_leapfrogs: Array
    freedom: Array
    stride: Array
    points: Float[Array, "d population"]
    values: Float[Array, " population"]
    cost: Array

    def student(self, problem: Problem) -> StudentMixture:
        return StudentMixture.of(self.components.mixture, self.freedom, problem.periods)

    @property
    def tuning(self) -> Tuning:
        """Without the fields that `to_state` fills."""
        walk, local, gradient = self.components.steps.T
        plain = first_tuning(len(walk), len(self.points), walk.dtype)
        return plain._replace(
            shares=self.shares,
            walk_scales=namespace(walk).concatenate([walk, plain.walk_scales[-1:]]),
            local_steps=local,
            gradient_steps=gradient,
            num_leapfrogs=self.num_leapfrogs,
            freedom=self.freedom,
        )

    def tuned(self, tuning: Tuning) -> "Atlas":
        components = self.components._replace(steps=steps_of(tuning))
        return self._replace(
            components=components, shares=tuning.shares, num_leapfrogs=tuning.num_leapfrogs
        )


def steps_of(tuning: Tuning) -> Float[Array, "K 3"]:
    steps = tuning.walk_scales[:-1], tuning.local_steps, tuning.gradient_steps
    return namespace(tuning).stack(steps, 1)


def choose_size(problem: Problem, count: int) -> int:
    """The number of slots for `count` components, with room for splits and patches."""
    if problem.num_components is not None:
        return problem.num_components
    d, spare = problem.dimension, count // 4 + 1
    # In many dimensions an empty slot is dear, and a split gains little.
    wanted = count if d > 40 else max(count + spare, 24 if d <= 10 else 16)
    return next((size for size in _SIZES if size >= wanted), MAX_COMPONENTS)


def is_crowded(problem: Problem, atlas: Atlas) -> bool:
    """Whether there are too many modes for a round of chains to tell much about each."""
    return not problem.is_traced and len(np.unique(atlas.components.groups)) > _CROWD


def keep_components(components: Components, keep: Array, size: int) -> Components:
    xp = namespace(components)
    weights = xp.where(keep, components.mixture.weights, 0)
    components = components._replace(log_masses=xp.where(keep, components.log_masses, -np.inf))
    components = pack(with_weights(components, weights), keep, size)
    return with_weights(components, normalize(components.mixture.weights))


def with_weights(components: Components, weights: Array) -> Components:
    return components._replace(mixture=components.mixture._replace(weights=weights))


def padded(components: Components, size: int) -> Components:
    """Exactly `size` rows. Empty ones copy the first, which wins every tie with them."""
    xp, weights = namespace(components), components.mixture.weights
    weights = join(weights, xp.zeros(size - len(weights), weights.dtype))
    index = xp.where(weights > 0, xp.arange(size), weights.argmax() if xp is not np else 0)
    return with_weights(take(components, index), weights)


def to_state(problem: Problem, atlas: Atlas, key: Array, size: int, is_open: bool) -> State:
    """`jumping_raptor`'s state. Unless `is_open`, chains jump only within their own group."""
    components = padded(atlas.components, size)
    mixture = components.mixture
    tuning = atlas._replace(components=components).tuning._replace(periods=problem.periods)
    global_covariance = regularize(mixture.marginal_covariance()[None], problem.space.lower.dtype)
    points = wrap(atlas.points, problem.periods).T
    state = first_state(key, points, atlas.values, mixture, global_covariance[0], tuning)
    if is_open:
        return aim(state)
    weights = spread_weights(mixture.weights, components.groups)
    umbrella = namespace(weights).where(weights > 0, divide(mixture.weights, weights), 1)
    return aim(with_tuning(state, tuning._replace(umbrella=umbrella)), weights, components.groups)


def spread_weights(weights: Array, groups: Array) -> Array:
    """Each component's share of the chains while it is being fitted.

    Groups keep their weight, but within one the light components get far more than theirs. A tail
    is then seen well enough to be split again, and so the mixture grows outwards along it.
    """
    raised = weights**_FLATNESS
    return group_sums(groups, weights) * divide(raised, group_sums(groups, raised))
