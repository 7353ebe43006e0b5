"""The few numbers that explain a run, read from its state alone."""

import jax
import jax.numpy as jnp

from adanorm_optax._auto import param_scale
from adanorm_optax._auto.arithmetic import safe_divide
from adanorm_optax._auto.layout import Layout, for_each
from adanorm_optax._auto.state import AutoAdaGradState
from adanorm_optax._core import names


def readings(state: AutoAdaGradState) -> dict[str, jax.Array]:
    """By the names that `metrics` gives them. There are none without any array."""
    arrays = [array for _, array in sorted(names.entries(state.arrays).items())]
    if not arrays:
        return {}
    layouts = list(map(Layout.of_state, arrays))
    scale = param_scale.from_rms(state.table.weight_rms, layouts).mean
    sizes = for_each([layout.size for layout in layouts], like=scale)
    mean_square = jnp.sum(state.table.mean_square * (sizes / sizes.sum()))
    return {
        "relative_step": safe_divide(state.rule.step_size, scale),
        "weight_magnitude": scale,
        "gradient_scale": jnp.sqrt(mean_square),
        "damping": jnp.exp(state.rule.log_damping),
    }
