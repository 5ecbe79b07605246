"""Which mode is a point in? Nothing else answers that, and it is settled last."""
