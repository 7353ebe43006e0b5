"""Step 3: smoothing a direction with its moving average."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from adanorm_optax._auto.arithmetic import blend
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.records import ArrayState, Shared
from adanorm_optax._auto.whitening import Direction

SMALL_MOMENTUM = 0.8  # The least momentum of a small array, for which it costs little.
SMALL_MATRIX = 2048  # Up to this size, momentum costs about what the sketch does.
NOISY_BYPASS = 0.6  # The share of a noisy direction that skips the average.
BYPASS_POWER = 4  # How fast that share falls as the coherence rises.


def is_small(layout: Layout, whiten: bool) -> bool:
    """Whether the array gets momentum even when the model does not."""
    return layout.is_vector or (whiten and layout.size <= SMALL_MATRIX)


def smooth(
    directions: Sequence[Direction], arrays: Sequence[ArrayState], shared: Shared
) -> tuple[list[jax.Array], list[ArrayState]]:
    """The smoothed directions, and the states with their new averages."""
    smoothed, new_arrays = [], []
    for direction, array in zip(directions, arrays, strict=True):
        small = is_small(array.layout, whiten=array.sketch is not None)
        values, average = _smooth(direction, array.average, shared, small)
        smoothed.append(values)
        new_arrays.append(array._replace(average=average))
    return smoothed, new_arrays


@functools.partial(jax.jit, static_argnames="small")
def _smooth(
    direction: Direction, average: jax.Array | None, shared: Shared, small: bool
) -> tuple[jax.Array, jax.Array | None]:
    values = direction.values()
    if average is None:
        return values, None
    shared = shared.like(average.real)
    decay = jnp.maximum(shared.momentum, SMALL_MOMENTUM) if small else shared.momentum
    average = blend(average, values, 1 - decay)
    bypass = NOISY_BYPASS * (1 - shared.coherence) ** BYPASS_POWER
    return blend(average, values, bypass), average
