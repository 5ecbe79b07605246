"""Draws in, numbers and warnings out."""
