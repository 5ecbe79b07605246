"""Approximations of a target: one protocol, and a file for each family."""
