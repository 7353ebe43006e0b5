"""AdaGrad-Norm for JAX, as an Optax gradient transformation."""

from adanorm_optax._aliases import adagrad_norm, auto_adagrad_norm
from adanorm_optax._step_size import step_size
from adanorm_optax._transform import ScaleByAdaGradNormState, scale_by_adagrad_norm

__all__ = [
    "ScaleByAdaGradNormState",
    "adagrad_norm",
    "auto_adagrad_norm",
    "scale_by_adagrad_norm",
    "step_size",
]
