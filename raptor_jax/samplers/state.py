"""The tuples that samplers take and return."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int, UInt32

from raptor_jax.base.backend import Array, Tree
from raptor_jax.mixture.factors import Factors
from raptor_jax.mixture.gaussian import Mixture


class Adaptation(NamedTuple):
    """What a sampler has learned besides the mixture."""

    count: UInt32[Array, " 2"]
    """The draws absorbed so far, as high and low words, so that the count never saturates."""
    global_covariance: Float[Array, "d d"]
    global_excess: Float[Array, "d d"]
    """What is left of the initial global covariance, beyond the mixture's marginal one."""
    factors: Factors
    """Of the mixture's covariances, then of the global covariance."""
    tuning: Tree
    """The sampler's own arrays, if it has any."""


class State(NamedTuple):
    """All that a sampler carries between steps. Shapes and dtypes never change.

    Attributes:
        key: the raw PRNG key. With `iteration`, it addresses each step's random numbers.
        iteration: the steps taken, as high and low words.
        position: a pytree whose leaves have a leading chain axis.
        logdensity: the log density at each chain's position.
        mixture: the current mixture, on the flattened position.
        adaptation: private statistics, among them the factors of the mixture's covariances. To
            change the mixture, call `init` again.
    """

    key: UInt32[Array, " 2"]
    iteration: UInt32[Array, " 2"]
    position: Tree
    logdensity: Float[Array, " chain"]
    mixture: Mixture
    adaptation: Adaptation

    def _moved(self, iteration: Array, position: Tree, logdensity: Array) -> "State":
        return self._replace(iteration=iteration, position=position, logdensity=logdensity)

    @property
    def global_covariance(self) -> Float[Array, "d d"]:
        """The covariance of the global step: the paper's Sigma^w."""
        return self.adaptation.global_covariance


class Info(NamedTuple):
    """What happened to each chain in one step.

    Attributes:
        is_accepted: whether it moved.
        acceptance_rate: the probability with which it would have.
        region: the region of its new position, under the mixture that the step used.
    """

    is_accepted: Bool[Array, " chain"]
    acceptance_rate: Float[Array, " chain"]
    region: Int[Array, " chain"]


class Trace(NamedTuple):
    """The kept steps of a run. Every array has the axes (chain, draw, ...)."""

    position: Tree
    logdensity: Float[Array, "chain draw"]
    is_accepted: Bool[Array, "chain draw"]
    region: Int[Array, "chain draw"]


def with_tuning(state: State, tuning: Tree) -> State:
    return state._replace(adaptation=state.adaptation._replace(tuning=tuning))
