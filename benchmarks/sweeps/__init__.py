"""Every distribution and transform of SciPy, NumPyro, PyMC and bilby, through the adapters."""
