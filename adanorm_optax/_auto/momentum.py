"""Step 3: smoothing a direction with its moving average."""

import jax
import jax.numpy as jnp

from adanorm_optax._auto.arithmetic import blend
from adanorm_optax._auto.layout import Layout

SMALL_MOMENTUM = 0.8  # The least momentum of a small array, for which it costs little.
SMALL_MATRIX = 2048  # Up to this size, momentum costs about what the sketch does.
MOST_BYPASS = 0.6  # The share of a direction that skips the average.
BYPASS_POWER = 4  # How fast that share falls as the oscillation rises.


def is_small(layout: Layout, whiten: bool) -> bool:
    """Whether the array gets momentum even when the model does not."""
    return layout.is_vector or (whiten and layout.size <= SMALL_MATRIX)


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
    decay = jnp.maximum(momentum, SMALL_MOMENTUM) if small else momentum
    average = blend(average, direction, 1 - decay)
    # The average calms an oscillation. Gradients that agree, it would only delay.
    bypass = MOST_BYPASS * (1 - oscillation) ** BYPASS_POWER
    return blend(average, direction, bypass), average
