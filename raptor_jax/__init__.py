"""Sampling for posteriors with several modes: regional adaptive MCMC in JAX."""

from raptor_jax import diagnostics, plot, targets
from raptor_jax.diagnostics.advice import SamplingWarning
from raptor_jax.driver.checkpoints.reading import load
from raptor_jax.driver.entry import sample
from raptor_jax.mixture.classical import fit_mixture
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.result.comparing import compare
from raptor_jax.result.result import Result
from raptor_jax.samplers.jumping import jumping_raptor
from raptor_jax.samplers.regional import adaptive_metropolis, random_walk, rapt, raptor
from raptor_jax.samplers.sampler import Sampler, run
from raptor_jax.samplers.state import Info, State, Trace
from raptor_jax.space.priors.cube import unit_cube
from raptor_jax.space.starts import quasi_random_starts
from raptor_jax.target.callbacks import black_box

__version__ = "0.3.0"

__all__ = [
    "Info",
    "Mixture",
    "Result",
    "Sampler",
    "SamplingWarning",
    "State",
    "Trace",
    "adaptive_metropolis",
    "black_box",
    "compare",
    "diagnostics",
    "fit_mixture",
    "jumping_raptor",
    "load",
    "plot",
    "quasi_random_starts",
    "random_walk",
    "rapt",
    "raptor",
    "run",
    "sample",
    "targets",
    "unit_cube",
]
