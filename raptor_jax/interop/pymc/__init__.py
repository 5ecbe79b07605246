"""`sample_model` for PyMC."""

from raptor_jax.base.extras import import_extra

import_extra("pymc", "pymc")

from raptor_jax.interop.pymc.entry import sample_model  # noqa: E402

__all__ = ["sample_model"]
