"""Training quality on real data: `python -m benchmarks.training`."""
