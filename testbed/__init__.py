"""The tasks, models and reference code that the tests and the benchmarks share.

It has no commands, and imports neither of the two.
"""
