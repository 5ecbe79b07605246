"""Adapters for other JAX libraries. Import the one you need: `blackjax` or `numpyro`."""
