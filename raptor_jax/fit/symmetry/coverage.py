"""Telling whether a fit holds every copy of its modes.

If it does not, the chains look healthy, and the evidence is that of the copies that it holds.
"""

from raptor_jax.approximation.protocol import Approximation
from raptor_jax.fit import settings
from raptor_jax.fit.outcome import Frozen
from raptor_jax.fit.problem import Problem
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.samplers.transported import transport_of


def share_in_missed_copies(problem: Problem, frozen: Frozen) -> float:
    """Of the mass, from the chains' images. It takes no calls. A fold leaves only one copy."""
    if problem.images is None or problem.space.fold is not None:
        return 0.0
    state, points = frozen.state, frozen.state.position.T
    q: Approximation
    if transport := transport_of(state):
        q = transport.maps
    else:
        q = StudentMixture.of(state.mixture, state.adaptation.tuning.freedom, problem.periods)
    heights = q.logdensity(problem.images(points)).reshape(-1, points.shape[1])
    slack = settings.NEGLIGIBLE + settings.HIDDEN_PER_AXIS * problem.dimension
    missed = (heights < q.logdensity(points) - slack).any(0)
    return float(missed.sum() / (len(missed) + missed.sum())) * (missed.mean() > settings.STRAYS)
