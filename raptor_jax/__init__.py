"""Sampling for posteriors with several modes: regional adaptive MCMC in JAX."""

from raptor_jax import diagnostics, targets
from raptor_jax.mixture.classical import fit_mixture
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.samplers.jumping import jumping_raptor
from raptor_jax.samplers.regional import adaptive_metropolis, random_walk, rapt, raptor
from raptor_jax.samplers.sampler import Sampler, run
from raptor_jax.samplers.state import Info, State, Trace
from raptor_jax.space.starts import quasi_random_starts

__all__ = [
    "Info",
    "Mixture",
    "Sampler",
    "State",
    "Trace",
    "adaptive_metropolis",
    "diagnostics",
    "fit_mixture",
    "jumping_raptor",
    "quasi_random_starts",
    "random_walk",
    "rapt",
    "raptor",
    "run",
    "targets",
]
