"""AdaGrad-Norm for JAX, as an Optax gradient transformation."""

from adanorm_optax._adagrad.alias import adagrad_norm
from adanorm_optax._adagrad.transform import (
    ScaleByAdaGradNormState,
    scale_by_adagrad_norm,
)
from adanorm_optax._auto.alias import auto_adagrad_norm
from adanorm_optax._carry_over.carry import carry_over
from adanorm_optax._guard import zero_nonfinite
from adanorm_optax._logging.metrics import metrics
from adanorm_optax._logging.step_size import step_size
from adanorm_optax._rounding import round_stochastically

__version__ = "0.4.0"

__all__ = [
    "ScaleByAdaGradNormState",
    "adagrad_norm",
    "auto_adagrad_norm",
    "carry_over",
    "metrics",
    "round_stochastically",
    "scale_by_adagrad_norm",
    "step_size",
    "zero_nonfinite",
]
