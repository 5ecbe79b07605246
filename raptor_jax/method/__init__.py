"""The sampler as a state and a step, in pure JAX. `rounds.py` reads as the method."""
