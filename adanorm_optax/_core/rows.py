"""An array's rows: the indices of its longest axis."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from adanorm_optax._core.precision import sum_dtype


def axes_within_row(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Every axis but the longest, the first of equals."""
    return tuple(a for a in range(len(shape)) if a != shape.index(max(shape)))


def reduced_zeros(
    leaf: Any, axes: tuple[int, ...], mapped_axes: tuple[Hashable, ...] = ()
) -> jax.Array:
    """Zeros for sums over `axes`. Reducing carries the leaf's sharding over."""
    zeros = jnp.zeros_like(leaf, sum_dtype(leaf)).sum(axes, keepdims=True)
    return lax.psum(zeros, mapped_axes)


def reduced_shape(shape: tuple[int, ...], axes: Sequence[int]) -> tuple[int, ...]:
    """The shape of a sum over `axes` that keeps them."""
    return tuple(1 if axis in axes else n for axis, n in enumerate(shape))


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
