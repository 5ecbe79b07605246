"""Symmetries, found from the density's values alone."""
