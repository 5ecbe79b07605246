"""Densities with exact answers, for testing and comparing samplers."""

from raptor_jax.targets.curved import banana, funnel, shells
from raptor_jax.targets.gaussians import forty_modes, gaussian_mixture, needle, two_scales
from raptor_jax.targets.generator import random_target
from raptor_jax.targets.heterozygosity import loh
from raptor_jax.targets.target import Target

__all__ = [
    "Target",
    "banana",
    "forty_modes",
    "funnel",
    "gaussian_mixture",
    "loh",
    "needle",
    "random_target",
    "shells",
    "two_scales",
]
