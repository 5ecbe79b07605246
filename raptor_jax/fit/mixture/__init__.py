"""Weighted points in, a mixture out: explore, weigh, refit, prune and grow."""
