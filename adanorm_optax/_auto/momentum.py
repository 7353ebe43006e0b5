"""Step 3: smoothing a direction with its moving average."""

import jax
import jax.numpy as jnp

from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.step_rule import Pace
from adanorm_optax._core.precision import blend

# Vectors get momentum even when the model does not, and so do whitened matrices of
# up to this many values, whose sketch costs about as much.
SMALL_MOMENTUM, SMALL_MATRIX = 0.8, 2048
# The share of a noisy direction that skips the average, and how fast that falls.
NOISY_BYPASS, BYPASS_POWER = 0.6, 4


def is_small(layout: Layout, whiten: bool) -> bool:
    return not layout.row_axes or (whiten and layout.size <= SMALL_MATRIX)


def smooth(
    direction: jax.Array, average: jax.Array, pace: Pace, small: bool
) -> tuple[jax.Array, jax.Array]:
    """The smoothed direction, and the new average."""
    decay = jnp.maximum(pace.momentum, SMALL_MOMENTUM) if small else pace.momentum
    average = blend(average, direction, 1 - decay)
    bypass = NOISY_BYPASS * (1 - pace.coherence) ** BYPASS_POWER
    return blend(average, direction, bypass), average
