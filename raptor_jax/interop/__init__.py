"""Adapters for other libraries. Import one: `numpyro`, `pymc`, `bilby` or `blackjax`."""
