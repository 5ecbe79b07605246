"""NumPyro models: the kernel `RAPTOR` for `numpyro.infer.MCMC`, and `sample_model`."""

from raptor_jax.base.extras import import_extra

import_extra("numpyro", "numpyro")

from raptor_jax.interop.numpyro.entry import sample_model  # noqa: E402
from raptor_jax.interop.numpyro.kernel import RAPTOR  # noqa: E402

__all__ = ["RAPTOR", "sample_model"]
