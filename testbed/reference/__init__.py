"""The algorithms in plain float64 NumPy, sharing no code with the package."""

from testbed.reference.adagrad import adagrad_norm
from testbed.reference.arrays import double
from testbed.reference.auto import auto_adagrad_norm
from testbed.reference.state import init, unpack

__all__ = ["adagrad_norm", "auto_adagrad_norm", "double", "init", "unpack"]
