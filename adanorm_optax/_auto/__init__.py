"""The optimizer that finds its own step size."""

from adanorm_optax._auto.state import AutoAdaGradNormState

# Released pickles look for the class here.
__all__ = ["AutoAdaGradNormState"]
