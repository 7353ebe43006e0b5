"""Training tasks on real data, which `testbed.trainer` runs by name."""
