"""Posteriors of the kinds that people write every day, beside default NUTS."""
