"""An array's rows: the indices of its longest axis."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from adanorm_optax._core.precision import sum_dtype


def axes_within_row(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Every axis but the longest, the first of equals."""
    return tuple(a for a in range(len(shape)) if a != shape.index(max(shape)))


def reduced_zeros(leaf: Any, axes: tuple[int, ...]) -> jax.Array:
    """Zeros for sums over `axes`. Reducing carries the leaf's sharding over."""
    return jnp.zeros_like(leaf, sum_dtype(leaf)).sum(axes, keepdims=True)


def reduced_shape(shape: tuple[int, ...], axes: Sequence[int]) -> tuple[int, ...]:
    """The shape of a sum over `axes` that keeps them."""
    return tuple(1 if axis in axes else n for axis, n in enumerate(shape))
