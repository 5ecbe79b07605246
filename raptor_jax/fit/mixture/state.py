"""What warm-up has learned of the target, and the sampler state that it stands for."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raptor_jax.base.backend import Array, divide, join, namespace, normalize, pack, take
from raptor_jax.fit import settings
from raptor_jax.fit.annealing import Tempering
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.tuning import Moves
from raptor_jax.mixture.em import regularize
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.samplers.jumping import aim, first_tuning
from raptor_jax.samplers.sampler import first_state
from raptor_jax.samplers.state import State


class Components(NamedTuple):
    """One row for each component. Its weight is its share of the mass; an empty row has none."""

    weights: Float[Array, " K"]
    means: Float[Array, "K d"]
    covariances: Float[Array, "K d d"]
    steps: Float[Array, "K 3"]
    """Of the walk, the local mixture move and the gradient move."""

    @property
    def mixture(self) -> Mixture:
        return Mixture(self.weights, self.means, self.covariances)

    def kept(self, keep: Array, size: int) -> "Components":
        """At most `size` rows, with weights that sum to one."""
        weights = namespace(self).where(keep, self.weights, 0)
        packed = pack(self._replace(weights=weights), keep, size)
        return packed._replace(weights=normalize(packed.weights))


class Particles(NamedTuple):
    """Points, one in each row, and log p at each."""

    positions: Float[Array, "n d"]
    values: Float[Array, " n"]


class Fit(NamedTuple):
    components: Components
    freedom: Float[Array, ""]
    moves: Moves
    particles: Particles
    """Where the next round's chains start: a whole number of populations."""
    tempering: Tempering
    log_z: Float[Array, ""]
    """Of the tempered target."""
    cost: Float[Array, ""]

    def student(self, problem: Problem) -> StudentMixture:
        return StudentMixture.of(self.components.mixture, self.freedom, problem.periods)


def allocation(weights: Array) -> Array:
    """Each component's share of a round's work: light ones get far more than their weight."""
    return normalize(weights**settings.FLATNESS)


def padded_rows(problem: Problem, weights: Array) -> Array:
    """The row that fills each slot. Empty slots copy the heaviest, so that they are well formed."""
    xp, size = problem.xp, problem.sizes.slots(len(weights))
    is_used = join(weights > 0, xp.zeros(size - len(weights), bool))
    return xp.where(is_used, xp.arange(size), weights.argmax())


def to_state(problem: Problem, fit: Fit, key: Array, is_flattened: bool) -> State:
    """`jumping_raptor`'s state, with a chain at each particle.

    If `is_flattened`, the chains sample p times q' / q, where q' has the allocation for weights.
    That is umbrella sampling (Torrie and Valleau, 1977): each component keeps its share of them.
    """
    xp, rows = problem.xp, padded_rows(problem, fit.components.weights)
    components = take(fit.components, rows)
    weights = xp.where(rows == xp.arange(len(rows)), components.weights, 0)
    mixture, (walk, local, gradient) = (
        components.mixture._replace(weights=weights),
        components.steps.T,
    )
    plain = first_tuning(len(rows), problem.dimension, problem.dtype)
    tuning = plain._replace(
        shares=fit.moves.shares,
        walk_scales=xp.concatenate([walk, plain.walk_scales[-1:]]),
        local_steps=local,
        gradient_steps=gradient,
        num_leapfrogs=fit.moves.num_leapfrogs,
        freedom=fit.freedom,
        periods=problem.periods,
    )
    shares = allocation(weights) if is_flattened else None
    if shares is not None:
        tuning = tuning._replace(umbrella=xp.where(weights > 0, divide(weights, shares), 1))
    spread = regularize(mixture.marginal_covariance()[None], problem.chain_dtype)[0]
    positions, values = fit.particles
    values = fit.tempering.apply(problem.space, positions.T, values)
    return aim(first_state(key, positions, values, mixture, spread, tuning), shares)


def first_steps(problem: Problem, count: int) -> Float[Array, "count 3"]:
    tuning = first_tuning(count, problem.dimension, problem.dtype)
    steps = tuning.walk_scales[:-1], tuning.local_steps, tuning.gradient_steps
    return problem.xp.asarray(np.stack(steps, 1))
