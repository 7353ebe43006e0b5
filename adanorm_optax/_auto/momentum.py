"""Step 3: quasi-hyperbolic momentum, which mixes a direction with its EMA."""

import jax
import jax.numpy as jnp

from adanorm_optax._auto.arithmetic import lerp
from adanorm_optax._auto.layout import Layout

MIN_SMALL_MOMENTUM = 0.8  # Of a small array, for which momentum costs little.
MAX_SMALL_SIZE = 2048  # Up to here, momentum costs about what the sketch does.
MAX_BYPASS = 0.6  # The fraction of a direction that skips the EMA.
BYPASS_POWER = 4  # How fast that fraction falls as the gradients oscillate.


def is_small(layout: Layout, whiten: bool) -> bool:
    """Whether the array gets momentum even when the model does not."""
    return layout.is_vector or (whiten and layout.size <= MAX_SMALL_SIZE)


def smooth(
    direction: jax.Array,
    average: jax.Array | None,
    momentum: jax.Array,
    oscillation: jax.Array,
    small: bool,
) -> tuple[jax.Array, jax.Array | None]:
    """The smoothed direction, and the new average."""
    if average is None:
        return direction, None
    decay = jnp.maximum(momentum, MIN_SMALL_MOMENTUM) if small else momentum
    average = lerp(average, direction, 1 - decay)
    # The EMA calms an oscillation, but would only delay gradients that agree.
    bypass = MAX_BYPASS * (1 - oscillation) ** BYPASS_POWER
    return lerp(average, direction, bypass), average
