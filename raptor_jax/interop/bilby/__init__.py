"""The sampler behind `bilby.run_sampler(likelihood, priors, sampler="raptor_jax")`."""

from raptor_jax.interop.bilby.sampler import RaptorJax

__all__ = ["RaptorJax"]
