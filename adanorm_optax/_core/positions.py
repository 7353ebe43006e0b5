"""Numbering an array's values, for `auto_adagrad_norm` and for stochastic rounding."""

from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# 2³² over the golden ratio. Its multiples spread evenly over the 32-bit integers.
GOLDEN_STRIDE = np.uint32(0x9E3779B9)


def positions(
    shape: tuple[int, ...], axes: Sequence[int], split: tuple[Hashable, ...] = ()
) -> jax.Array:
    """Each value's number along `axes`, after those of the earlier shards of `split`.

    It is built by axis, so that it shards as an array of this shape does.
    """
    numbers, stride = jnp.zeros(shape, jnp.uint32), 1
    for axis in reversed(axes):
        numbers += np.uint32(stride % 2**32) * lax.broadcasted_iota(
            jnp.uint32, shape, axis
        )
        stride *= shape[axis]
    if split:
        numbers += np.uint32(stride % 2**32) * lax.axis_index(split).astype(jnp.uint32)
    return numbers


def golden_sequence(shape: tuple[int, ...], start: jax.Array) -> jax.Array:
    """`start`, plus `GOLDEN_STRIDE` times each value's number.

    Each axis's term holds `start`: a TPU would update all arrays that share a term at
    once, and keep their gradients until then.
    """
    numbers, stride = np.uint32(len(shape) + 1) * start, int(GOLDEN_STRIDE)
    for axis in reversed(range(len(shape))):
        line = [length if a == axis else 1 for a, length in enumerate(shape)]
        steps = lax.broadcasted_iota(jnp.uint32, line, axis)
        numbers += np.uint32(stride) * steps - start
        stride = stride * shape[axis] % 2**32
    return numbers
