"""Warm-up with transport maps, for many dimensions or countless modes. It runs on the host."""
