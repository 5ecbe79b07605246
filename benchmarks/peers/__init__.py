"""`rj.sample` beside other samplers, on the same targets: python -m benchmarks.peers."""
