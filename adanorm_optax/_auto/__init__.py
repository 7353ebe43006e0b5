"""The optimizer that finds its own step size."""
