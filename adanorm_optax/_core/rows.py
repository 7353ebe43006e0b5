"""An array's rows: the indices of its longest axis."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adanorm_optax._core.precision import sum_dtype


def axes_within_row(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Every axis but the longest, the first of equals."""
    axes = range(len(shape))
    try:
        longest = max(axes, key=shape.__getitem__, default=None)
    except jax.errors.InconclusiveDimensionOperation:  # A symbolic length has no limit.
        longest = next(a for a in axes if jax.export.is_symbolic_dim(shape[a]))
    return tuple(a for a in axes if a != longest)


def reduced_zeros(leaf: Any, axes: tuple[int, ...]) -> jax.Array:
    """Zeros for sums over `axes`, sharded along the other axes as the leaf is."""
    if isinstance(leaf, jax.core.Tracer):
        return _summed_zeros(leaf, axes)
    sharding = getattr(leaf, "sharding", None)
    if isinstance(sharding, jax.NamedSharding):
        kept = (None if a in axes else s for a, s in enumerate(sharding.spec))
        sharding = sharding.update(spec=jax.P(*kept))
    elif not getattr(leaf, "committed", True) or not _is_whole(sharding):
        sharding = None
    shape = reduced_shape(np.shape(leaf), axes)
    return jnp.zeros_like(
        jax.ShapeDtypeStruct(shape, sum_dtype(leaf), sharding=sharding)
    )


def _is_whole(sharding: jax.sharding.Sharding | None) -> bool:
    return sharding is not None and sharding.is_fully_replicated


@functools.partial(jax.jit, static_argnames="axes")  # XLA stores no terms of the sum.
def _summed_zeros(leaf: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    return jnp.zeros_like(leaf, sum_dtype(leaf)).sum(axes, keepdims=True)


def reduced_shape(shape: tuple[int, ...], axes: Sequence[int]) -> tuple[int, ...]:
    """The shape of a sum over `axes` that keeps them."""
    return tuple(1 if axis in axes else n for axis, n in enumerate(shape))
