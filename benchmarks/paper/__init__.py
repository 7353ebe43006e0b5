"""The paper's claims, put to experiment: `python -m benchmarks.paper`."""
